"""Particle hair, curves and points, as Cycles reads them."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import bpy
import numpy as np

from unbake.formats.color import linear_from_srgb

from ...meshes import get_array, render_uv_map
from ..graph.hashes import as_share, lookup3

CURVE_RADIUS = 0.005  # scene units, of curves that have no radius
POINT_RADIUS = 0.01  # likewise, of points
MOST_KEYS = 4_000_000  # that are read of one object's particle hair; Python gets them one at a time
THICK_PIECES = 16  # at most, for a segment of a 3D curve, which Cycles intersects exactly
POLY = 1  # Blender's number for that type of curve
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread most evenly
# By an attribute's type: the name of its values, their type and their width.
LAYOUTS = {
    "FLOAT": ("value", np.float32, 1),
    "INT": ("value", np.int32, 1),
    "INT8": ("value", np.int32, 1),
    "BOOLEAN": ("value", bool, 1),
    "FLOAT2": ("vector", np.float32, 2),
    "FLOAT_VECTOR": ("vector", np.float32, 3),
    "FLOAT_COLOR": ("color", np.float32, 4),
    "BYTE_COLOR": ("color", np.float32, 4),
}
# Attributes that only shape a curve, or that mean something else on a mesh.
STRUCTURAL = (
    *("position", "id", "material_index", "sharp_face", "sharp_edge", "custom_normal", "uv_seam"),
    *("curve_type", "cyclic", "resolution", "normal_mode", "nurbs_order", "nurbs_weight", "knots_mode"),
    *("handle_left", "handle_right", "handle_type_left", "handle_type_right"),
)


@dataclass
class Strands:
    """In their object's space, with their keys end to end. A point is a strand of one key."""

    kind: Literal["curves", "points"]
    counts: np.ndarray  # (strands,) of keys
    slots: np.ndarray  # (strands,)
    positions: np.ndarray  # (keys, 3)
    radii: np.ndarray  # (keys,)
    by_key: dict[str, np.ndarray] = field(default_factory=dict)  # attributes: (keys, 1 to 4) each
    by_strand: dict[str, np.ndarray] = field(default_factory=dict)  # (strands, 1 to 4) each
    uv_maps: tuple[str, ...] = ()  # the names among `by_strand` that are such; the first renders
    color: str = ""  # the name of the colour attribute that renders
    shape: str = "THICK_LINEAR"  # as Cycles' Curves settings name it
    pieces: int = 1  # at most, of a segment of the Catmull-Rom spline
    share: float = 1.0  # of the object's strands that these are

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def subset(self, chosen: np.ndarray) -> "Strands":
        """Those where `chosen` is true."""
        keys = np.repeat(chosen, self.counts)
        return replace(
            self,
            counts=self.counts[chosen],
            slots=self.slots[chosen],
            positions=self.positions[keys],
            radii=self.radii[keys],
            by_key={name: values[keys] for name, values in self.by_key.items()},
            by_strand={name: values[chosen] for name, values in self.by_strand.items()},
        )

    def thinned(self, share: float) -> "Strands":
        chosen = even_choice(len(self.counts), share)
        return replace(self.subset(chosen), share=self.share * float(chosen.mean()))


def even_choice(count: int, share: float) -> np.ndarray:
    """About that share of so many, and at least the first, in no rhythm that a grid of them could share."""
    return np.arange(count) * GOLDEN % 1 < share


def arc_lengths(positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """From each key's root."""
    steps = np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)
    total = np.cumsum(steps, dtype=float)
    return total - np.repeat(total[np.cumsum(counts) - counts], counts)


def strand_random(numbers: np.ndarray) -> np.ndarray:
    """Cycles' Random of each."""
    return as_share(lookup3(numbers, 0)).astype(np.float32)[:, None]


def _attributes(data: Any, domain: str) -> dict[str, np.ndarray]:
    found = {}
    for attribute in data.attributes:
        name = attribute.name
        wanted = attribute.domain == domain and name not in STRUCTURAL and not name.startswith(".")
        if wanted and attribute.data_type in LAYOUTS:
            key, dtype, width = LAYOUTS[attribute.data_type]
            found[name] = get_array(attribute.data, key, dtype, width).astype(np.float32).reshape(-1, width)
    return found


def _keys(data: Any, radius: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    positions = get_array(data.attributes["position"].data, "vector", width=3)
    by_key = _attributes(data, "POINT")
    radii = by_key["radius"][:, 0] if "radius" in by_key else np.full(len(positions), radius, np.float32)
    return positions, radii, by_key


def _nothing() -> Strands:
    return Strands("curves", np.zeros(0, int), np.zeros(0, int), np.zeros((0, 3)), np.zeros(0))


def _drawable(strands: Strands) -> Strands:
    """Without those that have no width or are not finite."""
    finite = np.isfinite(strands.positions).all(1) & np.isfinite(strands.radii)
    starts = strands.starts
    return strands.subset(
        np.logical_and.reduceat(finite, starts) & np.logical_or.reduceat(strands.radii > 0, starts)
    )


def _measured(strands: Strands) -> Strands:
    """With what Curves Info tells of each, and without those that have no length."""
    strands = _drawable(strands)
    along = arc_lengths(strands.positions, strands.counts)
    lengths = along[strands.starts + strands.counts - 1]
    intercepts = along / np.repeat(np.maximum(lengths, 1e-30), strands.counts)
    strands.by_key["unbake_intercept"] = intercepts.astype(np.float32)[:, None]
    strands.by_strand["unbake_length"] = lengths.astype(np.float32)[:, None]
    return strands.subset(lengths > 0)


def _shape(scene: Any) -> dict[str, Any]:
    settings = scene.cycles_curves
    pieces = {"RIBBONS": 1 << settings.subdivisions, "THICK": THICK_PIECES}.get(settings.shape, 1)
    return {"shape": settings.shape, "pieces": pieces}


def read_points(obj: Any, _: Any) -> Strands:
    if not (count := len(obj.data.points)):
        return _nothing()
    positions, radii, by_key = _keys(obj.data, POINT_RADIUS)
    by_strand = {"unbake_random": strand_random(np.arange(count))}
    return _drawable(
        Strands("points", np.ones(count, int), np.zeros(count, int), positions, radii, by_key, by_strand)
    )


def read_curves(obj: Any, scene: Any) -> Strands:
    """Cycles draws a spline through the control points, whatever the curves' type, and closes none."""
    data = obj.data
    if not len(data.points):
        return _nothing()
    counts = np.diff(get_array(data.curve_offset_data, "value", np.int32)).astype(int)
    by_strand = _attributes(data, "CURVE")
    uv_maps = tuple(name for name, values in by_strand.items() if values.shape[1] == 2)[:1]
    by_strand["unbake_random"] = strand_random(np.arange(len(counts)))
    types = data.attributes.get("curve_type")
    straight = bpy.app.version >= (5, 0, 0) and types and types.data[0].value == POLY
    strands = Strands("curves", counts, np.zeros_like(counts), *_keys(data, CURVE_RADIUS), by_strand, uv_maps)
    return _measured(strands if straight else replace(strands, **_shape(scene)))


def hair_systems(obj: Any) -> list[Any]:
    """The modifiers of the particle systems that render as strands."""
    return [
        modifier
        for modifier in obj.modifiers
        if modifier.type == "PARTICLE_SYSTEM"
        and modifier.show_render
        and (modifier.particle_system.settings.type, modifier.particle_system.settings.render_type)
        == ("HAIR", "PATH")
    ]


def _hair_numbers(system: Any) -> np.ndarray:
    """Children render in place of their parents, and are numbered after them."""
    parents, children = len(system.particles), len(system.child_particles)
    return (
        parents + np.arange(children)
        if system.settings.child_type != "NONE" and children
        else np.arange(parents)
    )


def _key_count(settings: Any) -> int:
    return int((1 << settings.render_step) + 1 + settings.kink_extra_steps * (settings.kink == "SPIRAL"))


def _hair_keys(obj: Any, system: Any, numbers: list[int]) -> np.ndarray:
    """(hairs, keys, 3), in the object's space."""
    count, key = _key_count(system.settings), system.co_hair
    found = (key(obj, particle_no=number, step=step)[:] for number in numbers for step in range(count))
    keys = np.fromiter(itertools.chain.from_iterable(found), np.float32).reshape(-1, count, 3)
    # A hair that is cut short gives zeros from there on.
    last = np.maximum.accumulate(np.where(keys.any(2), np.arange(count), 0), axis=1)
    object_from_world = np.array(obj.matrix_world.inverted_safe())
    return (
        np.take_along_axis(keys, last[..., None], 1) @ object_from_world[:3, :3].T + object_from_world[:3, 3]
    )


def _hair_radii(settings: Any, keys: np.ndarray) -> np.ndarray:
    along = arc_lengths(keys.reshape(-1, 3), np.full(len(keys), keys.shape[1])).reshape(keys.shape[:2])
    rest = (1 - along / np.maximum(along[:, -1:], 1e-30)).clip(0)
    exponent = 1 + settings.shape if settings.shape < 0 else 1 / max(1 - settings.shape, 1e-6)
    # Blender's "radius" settings are diameters.
    widths = settings.tip_radius + (settings.root_radius - settings.tip_radius) * rest**exponent
    if settings.use_close_tip:
        widths[:, -1] = 0
    return widths * settings.radius_scale / 2


def _on_emitter(mesh: Any, modifier: Any, numbers: list[int]) -> dict[str, np.ndarray]:
    """The UV maps and the colours at each root. Only byte colours on corners reach particles."""
    system, found = modifier.particle_system, {}
    parents = list(system.particles)
    roots = [(parents[number if number < len(parents) else 0], number) for number in numbers]
    for index, layer in enumerate(mesh.uv_layers):
        values = [system.uv_on_emitter(modifier, particle=p, particle_no=n, uv_no=index)[:] for p, n in roots]
        found[layer.name] = np.array(values, np.float32)
    painted = [
        one for one in mesh.color_attributes if (one.data_type, one.domain) == ("BYTE_COLOR", "CORNER")
    ]
    for index, layer in enumerate(painted):
        values = [system.mcol_on_emitter(modifier, p, particle_no=n, vcol_no=index)[:] for p, n in roots]
        found[layer.name] = np.c_[linear_from_srgb(np.array(values)), np.ones(len(values))].astype(np.float32)
    return found


def _read_system(obj: Any, modifier: Any, first: int, share: float) -> Strands:
    """`first` is the number of its first hair among all of the object's."""
    system, mesh = modifier.particle_system, obj.data
    chosen = np.flatnonzero(even_choice(len(_hair_numbers(system)), share))
    numbers = _hair_numbers(system)[chosen].tolist()
    keys = _hair_keys(obj, system, numbers)
    size = np.array(mesh.texspace_size)
    generated = (keys[:, 0] - mesh.texspace_location) / np.where(size, 2 * size, np.inf) + 0.5
    by_strand = _on_emitter(mesh, modifier, numbers)
    by_strand |= {"unbake_generated": generated, "unbake_random": strand_random(first + chosen)}
    counts, slots = (np.full(len(keys), value) for value in (keys.shape[1], system.settings.material - 1))
    radii = _hair_radii(system.settings, keys).ravel()
    return Strands("curves", counts, slots, keys.reshape(-1, 3), radii, by_strand=by_strand)


def read_particle_hair(obj: Any, scene: Any) -> Strands:
    modifiers = [one for one in hair_systems(obj) if len(one.particle_system.particles)]
    if not modifiers:
        return _nothing()
    totals = np.array([len(_hair_numbers(one.particle_system)) for one in modifiers])
    share = MOST_KEYS / (totals @ [_key_count(one.particle_system.settings) for one in modifiers])
    firsts = np.cumsum(totals) - totals
    parts = [_read_system(obj, one, first, share) for one, first in zip(modifiers, firsts, strict=True)]
    mesh, active = obj.data, render_uv_map(obj.data)
    counts, slots, positions, radii = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("counts", "slots", "positions", "radii")
    )
    return _measured(
        Strands(
            "curves",
            counts,
            slots,
            positions,
            radii,
            by_strand={
                name: np.concatenate([part.by_strand[name] for part in parts]) for name in parts[0].by_strand
            },
            uv_maps=tuple(layer.name for layer in sorted(mesh.uv_layers, key=lambda layer: layer != active)),
            color=mesh.attributes.default_color_name,
            share=len(counts) / int(totals.sum()),
            **_shape(scene),
        )
    )
