"""Light that differs from photo to photo. Each lane is in a *state*: one of several skies, turned, and a flash."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, row, upload, xyz
from ..core.distribution import SLOTS, Distribution
from .environment import Environment
from .lamps import LampLight, Lamps, LampView


@dataclass
class StateSkies(Environment):
    """Skies of one size, end to end in `texels` and in `distribution`."""

    frames: (
        Float  # three rows of sky_from_world for each state. The first one's spare is the number of its sky.
    )
    state: UInt | None = None

    @staticmethod
    def join(skies: list[Environment], sky: np.ndarray, sky_from_world: np.ndarray) -> StateSkies:
        """`sky` and `sky_from_world` are for each state."""
        frames = np.pad(sky_from_world, ((0, 0), (0, 0), (0, 1)))
        frames[:, 0, 3] = sky
        owners, probabilities = (
            np.concatenate([getattr(one.distribution, name).numpy() for one in skies])
            for name in ("owners", "probabilities")
        )
        texels = upload(np.concatenate([one.texels.numpy() for one in skies]))
        distribution = Distribution(upload(owners, mi.UInt32), upload(probabilities))
        return StateSkies(texels, skies[0].width, skies[0].height, distribution, upload(frames))

    def _axes(self) -> list[Vec3]:
        assert self.state is not None
        return [xyz(row(self.frames, 3 * self.state + axis)) for axis in range(3)]

    def _sky(self) -> UInt:
        assert self.state is not None
        return mi.UInt32(row(self.frames, 3 * self.state).w)

    def _turned(self, direction: Vec3) -> Vec3:
        return mi.Vector3f(*(dr.dot(axis, direction) for axis in self._axes()))

    def _position(self, direction: Vec3) -> Vec2:
        return super()._position(self._turned(direction))

    def _sine(self, direction: Vec3) -> Float:
        return super()._sine(self._turned(direction))

    def _index(self, x: Float, y: Float) -> UInt:
        return super()._index(x, y) + self._sky() * (self.width * self.height)

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        slot = self._sky() * SLOTS + dr.minimum(mi.UInt32(dr.maximum(choice, 0) * SLOTS), SLOTS - 1)
        own = self.within(dr.gather(mi.UInt32, self.distribution.owners, slot), sample)
        x, y, z = self._axes()
        return x * own.x + y * own.y + z * own.z


@dataclass
class Flashes(Lamps):
    """A lamp for each state. Their `count` is 0, so no ray meets one."""

    state: UInt | None = None

    @staticmethod
    def of(lamps: Lamps) -> Flashes:
        return Flashes(lamps.table, dr.opaque(mi.UInt32, 0), lamps.distribution)

    def sample(self, origin: Vec3, choice: Float, sample: Vec2) -> LampLight:
        assert self.state is not None
        lamp = LampView(self.table, self.state, origin)
        return self._light(self.state, lamp, lamp.sample_direction(sample))[0]

    def _light(self, index: UInt, lamp: LampView, direction: Vec3) -> tuple[LampLight, Bool]:
        light, hit = super()._light(index, lamp, direction)
        return replace(light, pdf=light.pdf / self.distribution.probability(index)), hit
