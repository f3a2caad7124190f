"""What a light shines on: its ray visibility, its light and shadow linking, and its limit on bounces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import mitsuba as mi

from ..core.arrays import UInt
from ..core.rays import ALL_RAYS, MOST_DEPTH


def link_number(collection: str, links: Sequence[str]) -> int:
    """From 1. A collection that excludes nothing is not among `links`, and gets 0 as no collection does."""
    return links.index(collection) + 1 if collection in links else 0


def link_bit(number: UInt) -> UInt:
    return (mi.UInt32(1) << number) >> 1


@dataclass
class Reach:
    rays: UInt  # the kinds of scattering that take its light; without SHADOW nothing shades it
    receivers: UInt  # the bit of a linking collection, or 0
    blockers: UInt
    max_bounces: UInt

    @staticmethod
    def everything() -> Reach:
        return Reach(mi.UInt32(ALL_RAYS), mi.UInt32(0), mi.UInt32(0), mi.UInt32(MOST_DEPTH))
