"""Reservoir sampling of the world, with reuse between pixels and between steps (MIRReS, section 4.1).

A reservoir holds one direction and an unbiased estimate of its reciprocal density. Its target is the proposal,
which follows the world's brightness, times a lobe that follows the BSDF. Both are positive everywhere, and
merged reservoirs are weighted by the balance heuristic, so reuse adds no bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..bsdf.principled import Shading
from ..core.arrays import Bool, Float, UInt, Vec3, divide, mean, repeat
from ..core.distribution import SLOTS
from ..core.sampler import Sampler
from .environment import Environment, solid_angles

PROPOSAL_HEIGHT = 64
MOST_HISTORY = 4.0  # in fresh reservoirs: older samples were drawn for an older world
FLOOR = 1e-3


def proposal_for(radiance: np.ndarray) -> Environment:
    """A coarser copy of (height, width, 3) radiance, in which every direction can be drawn."""
    block = max(len(radiance) // PROPOSAL_HEIGHT, 1)
    coarse = radiance.reshape(len(radiance) // block, block, -1, block, 3).mean((1, 3))
    angles = solid_angles(*coarse.shape[:2])[..., None]
    return Environment.build(coarse + (3 * (coarse * angles).sum() / 3 / SLOTS + 1e-30) / angles)


@dataclass
class Lobe:
    """A cheap likeness of the BSDF times the cosine, which a neighbour can evaluate too."""

    normal: Vec3
    mirror: Vec3
    width: Float
    gloss: Float  # its share of the albedo

    @staticmethod
    def of(shading: Shading, view: Vec3) -> Lobe:
        coat = dr.lerp(0.05, 1, shading.metallic)
        mirror = 2 * dr.dot(view, shading.normal) * shading.normal - view
        width = 2 * dr.square(dr.square(dr.maximum(shading.roughness, 0.25)))
        return Lobe(shading.normal, mirror, width, coat / (coat + (1 - coat) * mean(shading.base_color)))

    def __call__(self, direction: Vec3) -> Float:
        rise = dr.dot(self.normal, direction)
        peak = 0.5 * self.width / dr.square(self.width + dr.maximum(1 - dr.dot(self.mirror, direction), 0))
        return dr.select(rise > 0, dr.lerp(rise, peak, self.gloss), 0) + FLOOR


@dataclass
class Reservoir:
    direction: Vec3
    weight: Float  # the estimate of one over its density
    confidence: Float  # how many fresh reservoirs it stands for; 0 if it is empty


@dataclass
class _Stream:
    """Weighted reservoir sampling (Chao 1982)."""

    sampler: Sampler
    direction: Vec3
    total: Float
    count: UInt

    def offer(self, direction: Vec3, weight: Float) -> None:
        self.total, self.count = self.total + weight, self.count + 1
        self.direction = dr.select(self.sampler.next_1d() * self.total < weight, direction, self.direction)

    def close(self, proposal: Environment, lobe: Lobe, confidence: Float) -> Reservoir:
        target = proposal.pdf(self.direction) * lobe(self.direction)
        return Reservoir(self.direction, divide(self.total, target), confidence)


def _stream(sampler: Sampler) -> _Stream:
    return _Stream(dr.copy(sampler), mi.Vector3f(0, 0, 1), mi.Float(0), mi.UInt32(0))


def draw(proposal: Environment, lobe: Lobe, sampler: Sampler, candidates: int, active: Bool) -> Reservoir:
    """Equation 9. The proposal is a factor of the target, so a candidate's weight is the lobe alone."""

    def offer(stream: _Stream) -> None:
        direction = proposal.sample(stream.sampler.next_1d(), stream.sampler.next_2d())
        stream.offer(direction, lobe(direction) / candidates)

    stream = _stream(sampler)
    repeat(stream, lambda stream: active & (stream.count < candidates), offer)
    return stream.close(proposal, lobe, mi.Float(active))


def merge(proposal: Environment, sources: Sequence[tuple[Lobe, Reservoir]], sampler: Sampler) -> Reservoir:
    """A reservoir for the first source's lobe, from all of them."""
    stream, own = _stream(sampler), sources[0][0]
    for lobe, source in sources:
        way = source.direction
        share = divide(lobe(way) * source.confidence, sum(f(way) * other.confidence for f, other in sources))
        stream.offer(way, dr.select(share > 0, share * own(way) * proposal.pdf(way) * source.weight, 0))
    return stream.close(proposal, own, dr.minimum(sum(s.confidence for _, s in sources), MOST_HISTORY))
