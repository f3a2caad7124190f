"""A lit scene, and both sides of the rendering equation in it."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.core.arrays import Bool, Float, UInt, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.guiding.mixture import Mixture
from unbake_kernels.integrators.beyond_limits import Excess, ExcessIntegrator
from unbake_kernels.integrators.cache_query import (
    CacheQuery,
    CacheQueryIntegrator,
    Incident,
    training_points,
)
from unbake_kernels.integrators.cache_view import Stage
from unbake_kernels.integrators.step import PathStep
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.interactions import SurfaceInteractions
from unbake_kernels.scene.scene import Scene

from ..copies import choose_originals
from ..device import to_kernel
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..scene import catchers_alone, lit_scene, materials_of
from ..triangles import flatten
from .models import Model, part_keys, stacked

EXCESS_STREAM = 0x3C6EF372  # mixed into a seed, so that those paths are not the incident samples'


def _scatter(
    scene: Scene, patches: Patches, eyes: Float, eye_count: UInt, seed: UInt, count: int
) -> SurfaceInteractions:
    return training_points(
        scene, patches, eyes, eye_count, Sampler.independent(seed, dr.arange(mi.UInt32, count))
    )


def _incident(
    scene: Scene,
    max_bounces: UInt,
    points: SurfaceInteractions,
    guide: Float | None,
    seed: UInt,
    group: UInt,
    count: int,
    samples: int,
) -> Incident:
    lane = dr.arange(mi.UInt32, count * samples)
    point = lane // samples
    return CacheQueryIntegrator(PathStep(scene), max_bounces).incident(
        dr.gather(SurfaceInteractions, points, point),
        Sampler.stratified(seed, lane // group, lane % group),
        None if guide is None else Mixture.at(guide, point),
    )


def _excess(
    scene: Scene,
    max_bounces: UInt,
    points: SurfaceInteractions,
    measures_clamp: Bool,
    seed: UInt,
    count: int,
    samples: int,
) -> Excess:
    lane = dr.arange(mi.UInt32, count * samples)
    return ExcessIntegrator(scene, max_bounces, measures_clamp).trace(
        dr.gather(SurfaceInteractions, points, lane // samples),
        Sampler.independent(seed ^ EXCESS_STREAM, lane),
    )


def radiance_along(query: CacheQuery, reflected: Tensor) -> Tensor:
    """(3, rays), given (lobes, 3, rays) reflected light at its surface interactions."""
    known, throughput = stacked([query.known, query.throughput]).nan_to_num_(0, 0, 0)
    return torch.addcmul(known, throughput, reflected.sum(0))


@dataclass(frozen=True)
class RightSide:
    """Equation 4's terms, less the emission. All are (2 lobes, 3, points, samples)."""

    direct: Tensor  # less what the scene's limits take from `bounced`
    bounced: Tensor
    incident: Incident


class Transport:
    def __init__(self, bundle: Bundle) -> None:
        self.triangles = triangles = flatten(bundle, choose_originals(bundle))
        materials = materials_of(bundle, triangles)
        self.scene = lit_scene(bundle, triangles, triangles.geometry(), materials)
        alone = catchers_alone(bundle)
        catchers = lit_scene(alone, triangles, self.scene.geometry, materials) if alone else None
        self.max_bounces = dr.opaque(mi.UInt32, bundle.film.max_bounces)
        self.stage = Stage(self.scene, catchers, self.max_bounces)
        self.keys = part_keys(bundle, triangles)
        if not (self.scene.lamps or self.scene.patches or self.scene.environment):
            raise UnbakeError("The scene has no light to bake. Add a lamp, an emissive material or a world.")
        self._patches = Patches.build(triangles.areas, 0, triangles.repeats)
        rough = np.array([not m.is_mirror_or_glass() for m in bundle.materials])[triangles.materials]
        self._patches.weigh(np.pad(rough, (0, self._patches.count - len(rough)), constant_values=1) + 1e-9)
        self._eyes = upload([np.reshape(c.world_from_camera, (4, 4))[:, 3] for c in bundle.cameras])
        self._eye_count = dr.opaque(mi.UInt32, len(bundle.cameras))
        self._scatter = freeze(_scatter)
        self._incident = freeze(_incident)
        self._excess = freeze(_excess)

    def scatter(self, count: int, seed: int) -> SurfaceInteractions:
        """Points to train at."""
        return self._scatter(
            self.scene, self._patches, self._eyes, self._eye_count, dr.opaque(mi.UInt32, seed), count
        )

    def excess(
        self, points: SurfaceInteractions, samples: int, seed: int, measures_clamp: bool = False
    ) -> Excess:
        """What the scene's limits take from the right-hand side, with `samples` consecutive paths for each point."""
        numbers = dr.opaque(mi.Bool, measures_clamp), dr.opaque(mi.UInt32, seed)
        return self._excess(
            self.scene, self.max_bounces, points, *numbers, dr.width(points.direction), samples
        )

    def right_side(
        self,
        model: Model | None,
        points: SurfaceInteractions,
        samples: int,
        seed: int,
        group: int = 0,
        guide: Tensor | None = None,
    ) -> RightSide:
        """Each `group` of a point's samples is stratified, and independent of the next. No model means darkness."""
        numbers = (dr.opaque(mi.UInt32, x) for x in (seed, group or samples))
        lobes = None if guide is None else to_kernel(guide)
        count = dr.width(points.direction)
        incident = self._incident(self.scene, self.max_bounces, points, lobes, *numbers, count, samples)
        direct, weights = stacked([incident.direct, incident.weights]).nan_to_num_(0, 0, 0)
        arriving = radiance_along(
            incident.query, model(incident.query.interactions) if model else torch.zeros_like(direct)
        )
        if model and model.shape.limited:  # one path for each group
            excess = stacked(self.excess(points, samples // (group or samples), seed).lobes).nan_to_num_(
                0, 0, 0
            )
            direct = direct - excess.repeat_interleave(group or samples, 2)
        return RightSide(
            direct.unflatten(2, (-1, samples)), (weights * arriving).unflatten(2, (-1, samples)), incident
        )
