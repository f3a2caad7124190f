"""The deep G-buffer of a whole picture, and the receivers between which its fragments interpolate indirect light."""

from dataclasses import dataclass, field

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import Float, UInt, upload
from unbake_kernels.core.columns import AXES, Columns, columns_of, from_columns
from unbake_kernels.integrators.fragments import Arrival, DeepGBuffer

from ...formats.proxy import LOBE_COLUMNS, RECEIVERS
from ..shot import Shot
from .clusters import cluster

MOST_RECEIVERS = 8192  # rows of the transfer matrix
FRAGMENTS_A_RECEIVER = 6  # at least, on average
POINTS_A_RECEIVER = 20  # fragments that are drawn to cluster
CROWD = 8  # fragments on surfaces: of a pixel with more ...
TRAINED_IN_A_CROWD = 3  # ... only about so many send paths, or hair would take nearly all of the training
SOFTENING = 0.5  # steps, added to the distance by whose inverse square a receiver counts

# What sets two fragments apart, in steps from one receiver to the next.
SPACING_GAIN = 1.5  # a step, over the angle between receivers that lie evenly across the view
DEPTH_STEPS = 0.5  # for a change of ln(distance) as large as that angle
NORMAL_STEPS = 2.5  # for a unit of difference between their normals
GLOSS_STEPS = 8  # from matt to all specular, and from opaque to translucent or subsurface
MEDIUM_STEPS = 100  # from a surface to a medium, so that they never share a receiver

# The columns of `View.lobes`. Stored proxies depend on them.
NORMAL = slice(0, 3)
VIEW = slice(3, 6)
DIFFUSE = slice(6, 9)
FACING = slice(9, 12)
GRAZING = 12
ALBEDO = slice(13, 16)
ALPHA = 16
EXTENT = 17
LOBES = {
    "bsdf.normal": NORMAL,
    "view": VIEW,
    "bsdf.diffuse": DIFFUSE,
    "bsdf.facing": FACING,
    "bsdf.albedo": ALBEDO,
}
LOBE_NAMES = {f"{name}.{axis}": at.start + i for name, at in LOBES.items() for i, axis in enumerate(AXES[:3])}
LOBE_NAMES |= {"bsdf.grazing": GRAZING, "bsdf.alpha": ALPHA, "extent": EXTENT}
LOCAL_NAMES = [f"whole.local.{axis}" for axis in AXES[:3]]
POSITION_NAMES = [f"position.{axis}" for axis in AXES[:3]]


@dataclass(frozen=True)
class View:
    """One row for each fragment, as in `formats.proxy.Transfer`."""

    pixel: np.ndarray
    position: np.ndarray
    lobes: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # the rest of a `DeepGBuffer`, by name

    @staticmethod
    def download(fragments: DeepGBuffer, pixel: np.ndarray) -> "View":
        dr.eval(fragments)
        columns = {
            name: np.nan_to_num(np.broadcast_to(column.numpy(), len(pixel)), posinf=0, neginf=0)
            for name, column in columns_of(fragments).items()
        }
        position = np.stack([columns.pop(name) for name in POSITION_NAMES], 1)
        lobes = np.empty((len(pixel), LOBE_COLUMNS), np.float32)
        for name, index in LOBE_NAMES.items():
            lobes[:, index] = columns.pop(name)
        return View(pixel.astype(np.int32), position, lobes, columns)

    @staticmethod
    def joined(views: list["View"]) -> "View":
        """It has the first one's columns, which are zero where another lacks them."""
        columns = {
            name: np.concatenate([v.columns.get(name, np.zeros(len(v.pixel), first.dtype)) for v in views])
            for name, first in views[0].columns.items()
        }
        arrays = zip(*((v.pixel, v.position, v.lobes) for v in views), strict=True)
        pixel, position, lobes = map(np.concatenate, arrays)
        return View(pixel, position, lobes, columns)

    @property
    def levels(self) -> np.ndarray:
        """Of defocus."""
        return self.columns["arrival.level"]

    @property
    def beneath(self) -> np.ndarray:
        """(fragments, 3): the albedo of subsurface scattering, in a view with whole BSDFs."""
        return np.stack([self.columns[name] for name in LOCAL_NAMES], 1)

    def subset(self, chosen: np.ndarray) -> "View":
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return View(self.pixel[chosen], self.position[chosen], self.lobes[chosen], columns)

    def thinned(self) -> tuple["View", np.ndarray]:
        """With a few of each crowd's fragments in place of them all; and which those are."""
        kept = trained_fragments(self)
        if kept.all():
            return self, kept
        few = self.subset(kept)
        whole, part = (np.bincount(x.pixel, x.lobes[:, ALBEDO].sum(1)) + 1e-20 for x in (self, few))
        gain = np.minimum(whole / part, np.bincount(self.pixel))[few.pixel].astype(np.float32)
        few.lobes[:, DIFFUSE.start : ALBEDO.stop] *= gain[:, None]
        for name in few.columns:
            if name.startswith(("whole.weight", "whole.local")):
                few.columns[name] = few.columns[name] * gain
        return few, kept

    def upload(self) -> DeepGBuffer:
        arrays = self.columns or {  # the views of earlier releases have none
            name: column.numpy().repeat(len(self.pixel))
            for name, column in columns_of(Arrival.straight(), "arrival").items()
        }
        arrays = arrays | dict(zip(POSITION_NAMES, self.position.T, strict=True))
        arrays |= {name: self.lobes[:, index] for name, index in LOBE_NAMES.items()}
        columns: Columns = {name: _lanes(values) for name, values in arrays.items()}
        dr.eval(columns)
        return from_columns(DeepGBuffer, columns)

    def image(self, values: np.ndarray) -> np.ndarray:
        """(pixels, channels): the sum over each pixel's fragments."""
        return np.stack([np.bincount(self.pixel, channel) for channel in values.T], 1).astype(np.float32)


def float_lanes(values: np.ndarray) -> Float:
    return upload(values, padded=False)


def index_lanes(values: np.ndarray) -> UInt:
    return upload(values, mi.UInt32, padded=False)


def _lanes(values: np.ndarray) -> object:
    if values.dtype.kind == "f":
        return float_lanes(values)
    return index_lanes(values) != 0 if values.dtype.kind == "b" else index_lanes(values)


def _receiver_features(view: View, shot: Shot, count: int) -> np.ndarray:
    """A step of about 1 leads from one receiver to the next. Far things get fewer receivers, as they do pixels."""
    lobes = view.lobes
    matrix = np.reshape(shot.camera.world_from_camera, (4, 4))
    eye = matrix[:3, 3] + matrix[:3, 2] * (shot.camera.span * shot.camera.orthographic)
    distance = np.maximum(np.linalg.norm(view.position - eye, axis=1, keepdims=True), 1e-9)
    direction = (view.position - eye) / distance
    spread = np.linalg.eigvalsh(np.cov(direction.T, bias=True))[1:].clip(1e-10)
    spacing = (
        np.sqrt(12 * np.sqrt(spread.prod()) / count) * SPACING_GAIN
    )  # an even spread's variance is 1 / 12
    gloss = 1 - lobes[:, DIFFUSE].sum(1) / lobes[:, ALBEDO].sum(1)
    kinds = [GLOSS_STEPS * gloss**2, (lobes[:, EXTENT] > 0) * MEDIUM_STEPS]
    if "whole.two_sided" in view.columns:
        kinds.append(view.columns["whole.two_sided"] * GLOSS_STEPS)
        kinds.append(view.beneath.sum(1) / lobes[:, ALBEDO].sum(1) * GLOSS_STEPS)
    depth = np.log(distance) * (DEPTH_STEPS / spacing)
    return np.hstack([direction / spacing, depth, lobes[:, NORMAL] * NORMAL_STEPS, np.stack(kinds, 1)])


def trained_fragments(view: View) -> np.ndarray:
    """Whether each sends paths. The same view always gives the same."""
    on_surface = view.lobes[:, EXTENT] == 0
    crowd = np.bincount(view.pixel, on_surface)[view.pixel] * on_surface
    drawn = np.random.default_rng(0).random(len(crowd)) * crowd < TRAINED_IN_A_CROWD
    return (crowd <= CROWD) | drawn | (np.arange(len(crowd)) <= view.pixel.max())


def place_receivers(view: View, shot: Shot, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For each fragment its `RECEIVERS` nearest, in order, and weights that fade out at the next one."""
    lit = np.flatnonzero(view.lobes[:, ALBEDO].sum(1) > 0)
    receivers = np.zeros((len(view.pixel), RECEIVERS), np.uint16)
    weights = np.zeros((len(view.pixel), RECEIVERS), np.float16)
    if len(lit):
        trained = np.flatnonzero(trained_fragments(view)[lit])
        count = int(np.clip(len(trained) // FRAGMENTS_A_RECEIVER, 1, MOST_RECEIVERS))
        features = _receiver_features(view.subset(lit), shot, count)
        some = random.permutation(trained)[: count * POINTS_A_RECEIVER]
        centres = cluster(features[some], np.sqrt(view.lobes[lit[some], ALBEDO].sum(1)), count).centres
        distance, nearest = KDTree(centres).query(features, RECEIVERS + 1, workers=-1)
        distance, beyond = np.hsplit(np.minimum(distance, 1e6) + 1e-6, [RECEIVERS])
        weight = np.square(1 - np.square(distance / beyond)) / (distance + SOFTENING) ** 2
        weight[:, 0] += 1e-9
        receivers[lit] = nearest[:, :RECEIVERS] % len(centres)
        weights[lit] = weight / weight.sum(1, keepdims=True)
    return receivers, weights
