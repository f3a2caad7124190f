"""ReSTIR for the world: resampled directions, reused between pixels and between steps (MIRReS, section 4.1).

A reservoir holds one of M candidates, and an unbiased estimate of its reciprocal density (eq. 9):

    W = 1 / target(y) * 1 / M * sum over candidates x of  target(x) / proposal(x)

The proposal follows the world's brightness, and the target is the proposal times a lobe that follows the BSDF.
Both are positive everywhere, and merged reservoirs are weighted by the balance heuristic, so reuse adds no bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..bsdf.resampling import ResamplingLobe
from ..core.arrays import Bool, Float, UInt, Vec3, add_up, divide, repeat
from ..core.distribution import SLOTS
from ..core.sampler import Sampler
from .environment import Environment, solid_angles

PROPOSAL_HEIGHT = 64  # texels: few enough for each to own slots of a `Distribution`
MOST_HISTORY = 4.0  # fresh reservoirs: older samples were drawn for an older world


def proposal_for(radiance: np.ndarray) -> Environment:
    """A coarser copy of (height, width, 3) radiance, in which every direction can be drawn."""
    block = max(len(radiance) // PROPOSAL_HEIGHT, 1)
    coarse = radiance.reshape(len(radiance) // block, block, -1, block, 3).mean((1, 3))
    angles = solid_angles(*coarse.shape[:2])[..., None]
    return Environment.build(coarse + (3 * (coarse * angles).sum() / 3 / SLOTS + 1e-30) / angles)


@dataclass
class Reservoir:
    direction: Vec3
    weight: Float  # W, the estimate of one over its density
    confidence: Float  # how many fresh reservoirs it stands for; 0 if it is empty


@dataclass
class _Stream:
    """Weighted reservoir sampling (Chao 1982)."""

    sampler: Sampler
    direction: Vec3
    total: Float
    count: UInt

    @staticmethod
    def start(sampler: Sampler) -> _Stream:
        return _Stream(dr.copy(sampler), mi.Vector3f(0, 0, 1), mi.Float(0), mi.UInt32(0))

    def offer(self, direction: Vec3, weight: Float) -> None:
        self.total = self.total + weight
        self.count = self.count + 1
        self.direction = dr.select(self.sampler.next_1d() * self.total < weight, direction, self.direction)

    def close(self, proposal: Environment, lobe: ResamplingLobe, confidence: Float) -> Reservoir:
        target = proposal.pdf(self.direction) * lobe(self.direction)
        return Reservoir(self.direction, divide(self.total, target), confidence)


def draw(
    proposal: Environment, lobe: ResamplingLobe, sampler: Sampler, candidates: int, active: Bool
) -> Reservoir:
    """Equation 9. The proposal is a factor of the target, so a candidate's weight is the lobe alone."""

    def offer(stream: _Stream) -> None:
        direction = proposal.sample(stream.sampler.next_1d(), stream.sampler.next_2d())
        stream.offer(direction, lobe(direction) / candidates)

    stream = _Stream.start(sampler)
    repeat(stream, lambda stream: active & (stream.count < candidates), offer)
    return stream.close(proposal, lobe, mi.Float(active))


def merge(
    proposal: Environment, sources: Sequence[tuple[ResamplingLobe, Reservoir]], sampler: Sampler
) -> Reservoir:
    """A reservoir for the first source's lobe, from all of them."""
    stream = _Stream.start(sampler)
    own_lobe = sources[0][0]
    for lobe, source in sources:
        direction = source.direction
        mis_weight = divide(
            lobe(direction) * source.confidence, add_up(f(direction) * r.confidence for f, r in sources)
        )
        weight = mis_weight * own_lobe(direction) * proposal.pdf(direction) * source.weight
        stream.offer(direction, dr.select(mis_weight > 0, weight, 0))
    confidence = add_up(source.confidence for _, source in sources)
    return stream.close(proposal, own_lobe, dr.minimum(confidence, MOST_HISTORY))
