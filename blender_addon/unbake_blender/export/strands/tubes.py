"""Strands as tubes with the mean width of the true ones, and with rings only where their shape needs them.

Cycles' ribbons face every ray and have a round strand's normals, so a tube stands for them too.
"""

from dataclasses import dataclass

import numpy as np

from .read import GOLDEN, Strands, arc_lengths
from .shell import Shell, unit

LENGTH_TOLERANCE = 1 / 200  # of a strand's length: the most that it strays, however small it is in the scene
RADIUS_TOLERANCE = 0.02  # of its largest radius
ATTRIBUTE_TOLERANCE = 0.02  # of an attribute's range
FEWEST_SIDES = 4
MOST_SIDES = 24
SHARP = 0.8  # the cosine of a bend, 37 degrees, beyond which one ring would pinch the tube
# By the strands' shape: the latitudes of the rings that close an end, in degrees. Only a linear curve's bulges.
CAPS = {"THICK_LINEAR": (30, 60, 90), "THICK": (90,)}
CLOSED = 1e-3  # of a strand's largest radius: a smaller ring is a point
POSITION = slice(0, 3)  # columns of a key
RADIUS = 3  # the next column; the key's attributes follow


@dataclass
class _Keys:
    values: np.ndarray  # (keys, columns)
    strands: np.ndarray  # (keys,) the one that each belongs to

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each is a root, and whether it is a tip."""
        changes = np.diff(self.strands) != 0
        return np.r_[True, changes], np.r_[changes, True]


@dataclass
class _Rings:
    keys: np.ndarray  # (rings,) the one that each lies around
    axes: np.ndarray  # (rings, 3)
    latitudes: np.ndarray  # (rings,) radians towards the tip, on the sphere around that key


def _tolerances(strands: Strands, tolerance: float) -> np.ndarray:
    """(strands, columns)."""
    count = len(strands.counts)
    places = np.minimum(strands.by_strand["unbake_length"] * LENGTH_TOLERANCE, tolerance).repeat(3, 1)
    radii = np.maximum.reduceat(strands.radii, strands.starts)[:, None] * RADIUS_TOLERANCE
    ranges = [np.tile(np.ptp(x, axis=0) * ATTRIBUTE_TOLERANCE, (count, 1)) for x in strands.by_key.values()]
    found = np.hstack([places, radii, *ranges])
    return np.where(found > 0, found, np.inf).astype(np.float32)


def _on_spline(keys: _Keys, tolerances: np.ndarray, most: int) -> _Keys:
    """More keys, where the Catmull-Rom spline of position and radius leaves the straight line."""
    roots, tips = keys.ends()
    here = np.arange(len(keys.strands))
    shape, after = keys.values[:, : RADIUS + 1], here + ~tips
    slopes = (shape[after] - shape[here - ~roots]) / 2
    chords = shape[after] - shape
    scale = tolerances[keys.strands, : RADIUS + 1]
    line = unit(chords / scale)
    bends = [slope / scale for slope in (slopes, slopes[after])]
    bulge = (
        np.maximum(*(np.linalg.norm(x - line * (x * line).sum(1, keepdims=True), axis=1) for x in bends)) / 4
    )
    pieces = np.where(tips, 1, np.ceil(np.sqrt(bulge)).clip(1, most)).astype(int)
    key = here.repeat(pieces)
    u = ((np.arange(len(key)) - (np.cumsum(pieces) - pieces)[key]) / pieces[key]).astype(np.float32)[:, None]
    values = keys.values[key] + (keys.values[after[key]] - keys.values[key]) * u
    values[:, : RADIUS + 1] += (
        u * (1 - u) * ((1 - u) * (slopes - chords)[key] - u * (slopes[after] - chords)[key])
    )
    return _Keys(values, keys.strands[key])


def _simplified(keys: _Keys, tolerances: np.ndarray) -> _Keys:
    """Douglas and Peucker's algorithm, on all strands at once and on all columns."""
    along = arc_lengths(keys.values[:, POSITION], np.bincount(keys.strands))
    kept = np.logical_or(*keys.ends())
    open_keys = np.flatnonzero(~kept)
    while len(open_keys):
        anchors = np.flatnonzero(kept)
        span = np.searchsorted(anchors, open_keys)
        before, after = anchors[span - 1], anchors[span]
        u = (along[open_keys] - along[before]) / np.maximum(along[after] - along[before], 1e-30)
        first = keys.values[before]
        line = first + (keys.values[after] - first) * u.astype(np.float32)[:, None]
        errors = (np.abs(keys.values[open_keys] - line) / tolerances[keys.strands[open_keys]]).max(1)
        begins = np.r_[True, np.diff(span) != 0]
        group = np.cumsum(begins) - 1
        worst = np.maximum.reduceat(errors, np.flatnonzero(begins))[group]
        splits = np.flatnonzero((errors == worst) & (worst > 1))
        kept[open_keys[splits[np.unique(group[splits], return_index=True)[1]]]] = True
        open_keys = open_keys[(worst > 1) & ~kept[open_keys]]
    return _Keys(keys.values[kept], keys.strands[kept])


def _distinct(keys: _Keys) -> _Keys:
    """Of keys in one place only the first stays."""
    moved = np.r_[True, np.diff(keys.values[:, POSITION], axis=0).any(1)] | keys.ends()[0]
    return _Keys(keys.values[moved], keys.strands[moved])


def _rings(keys: _Keys, cap: np.ndarray) -> _Rings:
    """One for each key, three that turn about a sharp bend, and more for an end's cap."""
    roots, tips = keys.ends()
    steps = unit(np.diff(keys.values[:, POSITION], axis=0, append=keys.values[-1:, POSITION]))
    arriving = np.where(roots[:, None], steps, np.roll(steps, 1, 0))
    leaving = np.where(tips[:, None], arriving, steps)
    middle = unit(arriving * 1.001 + leaving)  # unequal, for a strand that doubles back
    sharp = (arriving * leaving).sum(1) < SHARP
    capped = (roots | tips) & (keys.values[:, RADIUS] > 0)
    counts = np.where(capped, 1 + len(cap), np.where(sharp, 3, 1))
    key = np.arange(len(counts)).repeat(counts)
    rank = np.arange(len(key)) - (np.cumsum(counts) - counts)[key]
    axes = middle[key]
    for place, axis in ((0, arriving), (2, leaving)):
        turned = sharp[key] & (rank == place)
        axes[turned] = axis[key[turned]]
    step = rank * capped[key]
    latitudes = capped[key] * np.where(roots[key], np.r_[-cap[::-1], 0][step], np.r_[0, cap][step])
    return _Rings(key, axes, latitudes)


def _frames(axes: np.ndarray, strands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two vectors across each axis, and the angle from the first at which a ring begins so that none twists."""
    across = unit(np.cross(axes, np.eye(3, dtype=np.float32)[np.abs(axes).argmin(1)]))
    upward = np.cross(axes, across)
    last_axis, last = np.roll(axes, 1, 0), np.roll(across, 1, 0)
    halfway = unit(last_axis + axes)
    carried = last - 2 * halfway * (last * halfway).sum(1, keepdims=True)  # by the smallest rotation
    turns = np.arctan2((carried * upward).sum(1), (carried * across).sum(1))
    # Each strand begins at an angle of its own, so that their widths average out from any side.
    return across, upward, np.cumsum(turns, dtype=float) + 2 * np.pi * GOLDEN * strands


def _triangles(strands: np.ndarray, closed: np.ndarray, sides: int) -> np.ndarray:
    """Between each ring and the next of its strand."""
    ring = np.flatnonzero(np.diff(strands) == 0)[:, None]
    side = np.arange(sides)
    a, b = ring * sides + side, ring * sides + (side + 1) % sides
    lower, upper = np.stack([a, b, b + sides], 2), np.stack([a, b + sides, a + sides], 2)
    return np.r_[lower[~closed[ring[:, 0]]], upper[~closed[ring[:, 0] + 1]]].reshape(-1, 3)


def _sides(strands: Strands, tolerance: float) -> int:
    """A polygon's outline strays by r (1 - cos(pi / sides)), half of it to either side."""
    sides = np.pi * np.sqrt(strands.radii.max() / tolerance)
    return int(np.clip(np.ceil(sides), FEWEST_SIDES, MOST_SIDES))


def tubes(strands: Strands, tolerance: float, coarseness: float) -> Shell:
    tolerances = _tolerances(strands, tolerance) * np.float32(coarseness)
    values = np.hstack(
        [strands.positions, strands.radii[:, None], *strands.by_key.values()], dtype=np.float32
    )
    keys = _Keys(np.nan_to_num(values), np.arange(len(strands.counts)).repeat(strands.counts))
    if strands.pieces > 1:
        keys = _on_spline(keys, tolerances, strands.pieces)
    keys = _distinct(_simplified(keys, tolerances))
    sides = _sides(strands, tolerance * coarseness)
    rings = _rings(keys, np.radians(CAPS.get(strands.shape, ()) if sides > FEWEST_SIDES else ()))
    values, owner = keys.values[rings.keys], keys.strands[rings.keys]
    across, upward, phases = _frames(rings.axes, owner)
    angles = phases[:, None, None] + 2 * np.pi / sides * np.arange(sides)[:, None]
    outward = across[:, None] * np.cos(angles).astype(np.float32) + upward[:, None] * np.sin(angles).astype(
        np.float32
    )
    radii = values[:, RADIUS].clip(0)
    cosines, sines = (f(rings.latitudes).astype(np.float32)[:, None, None] for f in (np.cos, np.sin))
    closed = radii * cosines.ravel() < CLOSED * np.maximum.reduceat(strands.radii, strands.starts)[owner]
    # Cauchy: a convex outline's mean width is its perimeter over pi.
    widening = float(np.pi / (sides * np.sin(np.pi / sides)) / strands.share)
    bulges = sines * (strands.shape == "THICK_LINEAR")
    offsets = (outward * cosines * widening + rings.axes[:, None] * bulges) * radii[:, None, None]
    columns = np.cumsum([RADIUS + 1, *(x.shape[1] for x in strands.by_key.values())])
    attributes = dict(zip(strands.by_key, np.split(values, columns, axis=1)[1:], strict=False))
    attributes |= {"unbake_tangent": rings.axes, "unbake_thickness": 2 * radii[:, None]}
    return Shell(
        _triangles(owner, closed, sides),
        (values[:, None, POSITION] + offsets).reshape(-1, 3),
        (outward * cosines + rings.axes[:, None] * sines).reshape(-1, 3),
        owner.repeat(sides),
        {name: x.repeat(sides, 0) for name, x in attributes.items()},
    )
