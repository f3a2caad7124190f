"""The radiance cache and the blending field (Zhang et al. 2026, Appendix D).

Both come from four numbers at a point: the logarithm of outgoing RGB radiance, and the logit of alpha.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3, Vec4, row, xyz
from ..core.sampler import mix_bits
from ..scene.geometry import Surface
from .hashgrid import HashGrid
from .mlp import Mlp

LARGEST_LOG = 20  # of a radiance, and of alpha's odds, so that their exponentials stay finite
AXIS_WEIGHTS = (1.0, 1.13, 1.29)  # uneven, so that a normal at 45 degrees is no tie between two axes


@dataclass
class CacheGradients:
    parts: Float
    features: Float
    mlp: Mlp | None  # collects its weights' gradient; see `Mlp.differentiable`


def decode(raw: Vec4) -> tuple[Vec3, Float]:
    """Radiance and alpha."""
    return dr.exp(dr.minimum(xyz(raw), LARGEST_LOG)), dr.rcp(
        1 + dr.exp(-dr.clip(raw.w, -LARGEST_LOG, LARGEST_LOG))
    )


def side_key(surface: Surface) -> UInt:
    """Its part and the way it faces, so that the two sides of a blind or a wall stay apart."""
    n = surface.face_normal * mi.Vector3f(*AXIS_WEIGHTS)
    size = dr.abs(n)
    along_x, along_y = size.x == dr.max(size), size.y == dr.max(size)
    axis = dr.select(along_x, mi.UInt32(0), dr.select(along_y, mi.UInt32(2), 4))
    negative = dr.select(along_x, n.x, dr.select(along_y, n.y, n.z)) < 0
    return mix_bits(surface.part * 6 + axis + dr.select(negative, mi.UInt32(1), 0))


@dataclass
class Cache:
    """A constant for each part plus the sum of the grid's levels, which is what any linear decoder amounts to.

    The constant carries what photos show of a lamp over to its hidden side. The MLP adds view dependence.
    """

    parts: Float
    grid: HashGrid
    mlp: Mlp | None

    def zero_gradients(self) -> CacheGradients:
        parts, features = (dr.zeros(mi.Float, len(array)) for array in (self.parts, self.grid.features))
        return CacheGradients(parts, features, self.mlp.differentiable() if self.mlp else None)

    @staticmethod
    def _mlp_inputs(levels: list[Vec4], surface: Surface, direction: Vec3) -> list[Float]:
        mirrored = direction - 2 * dr.dot(direction, surface.normal) * surface.normal
        return [
            *(value for level in levels for value in level),
            *mirrored,
            dr.dot(direction, surface.normal),
            mi.Float(1),
        ]

    def lookup(self, surface: Surface, direction: Vec3, active: Bool) -> Vec4:
        """The raw values where a ray along `direction` meets the surface."""
        levels = self.grid.lookup(surface.position, side_key(surface), active)
        raw = row(self.parts, surface.part, active) + sum(levels)
        if self.mlp:
            raw += mi.Vector4f(*self.mlp.forward(self._mlp_inputs(levels, surface, direction)), 0)
        return raw

    def backward(
        self,
        target: CacheGradients,
        surface: Surface,
        direction: Vec3,
        gradient: Vec4,
        u: Float,
        active: Bool,
    ) -> None:
        active = active & dr.all(dr.isfinite(gradient)) & dr.any(gradient != 0)
        key = side_key(surface)
        gradients = [gradient] * self.grid.levels
        if target.mlp:
            inputs = self._mlp_inputs(self.grid.lookup(surface.position, key, active), surface, direction)
            back = target.mlp.backward(inputs, list(dr.select(active, xyz(gradient), 0)))
            gradients = [gradient + mi.Vector4f(*back[4 * i : 4 * i + 4]) for i in range(self.grid.levels)]
        dr.scatter_add(target.parts, gradient, surface.part, active)
        self.grid.backward(target.features, surface.position, key, gradients, u, active)
