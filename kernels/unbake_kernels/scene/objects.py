"""What each part of the scene is to a ray: its visibility, its linking, and whether it is held out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, UInt, upload
from ..core.rays import ALL_RAYS, MOST_DEPTH, NO_PART, RayKind, has
from ..lights.reach import Reach, link_bit, link_number
from .geometry import Surface

# A part's flags, above its ray visibility.
HOLDOUT = 1 << 8
SHADOW_CATCHER = 1 << 9
HOLLOW = 1 << 10  # it stands for a strand or a point, which a ray leaves without meeting it again

FLAGS, EXCLUDED, RECEIVERS, BLOCKERS = range(4)  # a part's columns


def _row(visibility: Any, hollow: bool, links: Sequence[str]) -> list[int]:
    flags = visibility.rays | HOLDOUT * visibility.holdout | HOLLOW * hollow
    flags |= SHADOW_CATCHER * (visibility.shadow_catcher and not visibility.holdout)
    excluded = sum(1 << links.index(name) for name in set(visibility.excluded_by) if name in links)
    linking = visibility.linking
    return [flags, excluded, link_number(linking.receivers, links), link_number(linking.blockers, links)]


@dataclass
class Objects:
    table: UInt  # four columns a part
    links: tuple[str, ...]  # the linking collections that exclude anything, in the order of their bits
    hidden_from: int  # the kinds of ray that pass any part
    has_holdouts: bool

    @staticmethod
    def build(visibilities: Sequence[Any], hollow: Sequence[bool], links: Sequence[str]) -> Objects | None:
        """From a visibility like the bundle's for each part. None if all parts are ordinary."""
        table = np.array([_row(*part, links) for part in zip(visibilities, hollow, strict=True)], np.uint32)
        flags = table[:, FLAGS]
        if (flags == ALL_RAYS).all() and not links:
            return None
        hidden_from = ALL_RAYS & ~int(np.bitwise_and.reduce(flags))
        hidden_from |= ALL_RAYS * any(hollow) | RayKind.SHADOW.value * bool(links)
        return Objects(upload(table, mi.UInt32), tuple(links), hidden_from, bool((flags & HOLDOUT).any()))

    def _column(self, part: UInt, column: int) -> UInt:
        return dr.gather(mi.UInt32, self.table, part * 4 + column, part != NO_PART)

    def is_passed(self, surface: Surface, blockers: UInt) -> Bool:
        """By the ray that has arrived. `blockers` is that of a shadow ray's light."""
        flags = self._column(surface.part, FLAGS)
        hidden = ((flags & surface.ray.visibility()) == 0) | (has(flags, HOLLOW) & surface.backfacing)
        return hidden | self.is_excluded(surface.part, blockers) if self.links else hidden

    def excluded(self, part: UInt) -> UInt:
        """The bits of the linking collections that leave it out."""
        return self._column(part, EXCLUDED)

    def is_excluded(self, part: UInt, link: UInt) -> Bool:
        return (self.excluded(part) & link) != 0

    def is_holdout(self, part: UInt) -> Bool:
        return has(self._column(part, FLAGS), HOLDOUT)

    def is_shadow_catcher(self, part: UInt) -> Bool:
        return has(self._column(part, FLAGS), SHADOW_CATCHER)

    def reach(self, part: UInt) -> Reach:
        """Of its emission. An object without a shadow of its own still has its light shaded."""
        rays = self._column(part, FLAGS) | int(RayKind.SHADOW)
        receivers, blockers = (link_bit(self._column(part, column)) for column in (RECEIVERS, BLOCKERS))
        return Reach(rays, receivers, blockers, mi.UInt32(MOST_DEPTH))
