"""What a ray knows of its past. Visibility, the limits on bounces and the Light Path node go by it."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .arrays import FAR, Bool, Float, UInt, add_up

NO_PART = 0xFFFFFFFF  # in place of a part's number
DEPTH_BITS = 8  # of each count in `RayState.depths`
MOST_DEPTH = (1 << DEPTH_BITS) - 1


class RayKind(enum.IntFlag):
    """Bits. The first six are those of the bundle's ray visibility."""

    CAMERA = 1
    DIFFUSE = 2
    GLOSSY = 4
    TRANSMISSION = 8  # beside DIFFUSE or GLOSSY
    SCATTER = 16  # in a medium
    SHADOW = 32
    REFLECTION = 64  # beside DIFFUSE or GLOSSY
    SINGULAR = 128  # beside GLOSSY: off a perfectly smooth surface


ALL_RAYS = 63
COUNTED = (RayKind.DIFFUSE, RayKind.GLOSSY, RayKind.TRANSMISSION, RayKind.SCATTER)  # from the lowest byte up


def has(bits: UInt, kind: int) -> Bool:
    return (bits & int(kind)) != 0


def bit(where: Bool, kind: int) -> UInt:
    return dr.select(where, mi.UInt32(int(kind)), 0)


@dataclass
class RayState:
    kind: UInt  # of `RayKind`; 0 for a light that next-event estimation has sampled
    depths: UInt  # the bounces so far, a byte for each of `COUNTED`
    sender: UInt  # the part that it has left
    least_pdf: Float  # of those bounces
    passed: UInt  # the transparent surfaces on the whole path

    @staticmethod
    def first(kind: int = RayKind.CAMERA) -> RayState:
        return RayState(mi.UInt32(int(kind)), mi.UInt32(0), mi.UInt32(NO_PART), mi.Float(FAR), mi.UInt32(0))

    def has(self, kind: int) -> Bool:
        return has(self.kind, kind)

    def visibility(self) -> UInt:
        """The one bit that a thing needs, to be met. A transmitted ray is neither diffuse nor glossy."""
        return dr.select(self.has(RayKind.TRANSMISSION), int(RayKind.TRANSMISSION), self.kind & ALL_RAYS)

    def depth(self, kind: RayKind) -> UInt:
        return (self.depths >> (DEPTH_BITS * COUNTED.index(kind))) & MOST_DEPTH

    def bounces(self) -> UInt:
        return add_up(map(self.depth, COUNTED))

    def after(self, kind: UInt, sender: UInt, pdf: Float) -> RayState:
        """The next ray's."""
        state = RayState(kind, self.depths, sender, dr.minimum(self.least_pdf, pdf), self.passed)
        counted = state.visibility()
        for byte, one in enumerate(COUNTED):
            counts = has(counted, one) & (self.depth(one) < MOST_DEPTH)
            state.depths = state.depths + bit(counts, 1 << (DEPTH_BITS * byte))
        return state

    def towards_light(self, kind: int) -> RayState:
        return RayState(mi.UInt32(int(kind)), self.depths, self.sender, self.least_pdf, self.passed)
