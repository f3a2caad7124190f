"""A ray's way through the surfaces that do not stop it: transparent ones, and those that are hidden from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Mask, UInt, Vec3, divide, repeat
from ..core.rays import RayKind, RayState
from ..core.sampler import to_unit
from .camera import Rays
from .geometry import Geometry, Hit, Surface, intersect, occluded
from .limits import Limits
from .materials import Materials
from .objects import Objects

CUTOUT_OFFSET = 2e-5  # of one plus the largest coordinate: a ray goes on this far behind a surface it passes
ROULETTE_TRANSMISSION = 0.2  # below which a dimmed shadow ray plays Russian roulette
LAST_CHOICE = 1 - 2.0**-24  # the largest number below 1


def just_behind(rays: Rays, distance: Float) -> Float:
    """Where along them rays go on, after passing a surface at that distance."""
    here = rays.origin + rays.direction * distance
    return distance + (1 + dr.max(dr.abs(here))) * CUTOUT_OFFSET


class Passage(NamedTuple):
    hit: Hit
    tint: Vec3 | None  # the weight that it has gathered on the way; None where that is always 1
    passed: UInt  # the transparent surfaces on the whole path so far


@dataclass
class _Search:
    hit: Hit
    choice: Float  # what is left of it after each surface decides on the next, which keeps it stratified
    tint: Vec3
    passed: UInt  # transparent surfaces
    active: Bool


@dataclass
class Obstacles:
    geometry: Geometry
    materials: Materials
    objects: Objects | None
    limits: Limits | None

    @property
    def tints(self) -> bool:
        return self.materials.has_tints or (self.materials.has_cutouts and self.limits is not None)

    def may_pass(self, kinds: int) -> bool:
        """Whether any surface lets a ray of one of those kinds through."""
        return self.materials.has_cutouts or bool(self.objects and self.objects.hidden_from & kinds)

    def first(self, rays: Rays, ray: RayState, bits: UInt, active: Mask, coherent: Mask = False) -> Passage:
        """The surface that stops each ray. One that is partly transparent is passed at random, by `bits`."""
        if not self.may_pass(~0):
            return Passage(intersect(self.geometry.caster, rays, active, coherent), None, ray.passed)
        search = self._search(rays, ray, mi.UInt32(0), bits, active, coherent)
        return Passage(search.hit, search.tint if self.tints else None, search.passed)

    def transmission(
        self,
        rays: Rays,
        ray: RayState,
        blockers: UInt,
        bits: UInt,
        active: Mask,
        coherent: bool = False,
        dims: bool = False,
    ) -> Vec3:
        """An estimate of what arrives along shadow rays, which `ray` has led to. It is 1 in idle lanes.

        With `dims`, a partly transparent surface dims the ray instead of stopping it at random: less noise.
        """
        if not self.may_pass(RayKind.SHADOW):
            return mi.Vector3f(mi.Float(~occluded(self.geometry.caster, rays, active, coherent)))
        search = self._search(rays, ray.towards_light(RayKind.SHADOW), blockers, bits, active, coherent, dims)
        blocked = search.hit.valid
        if self.limits:
            blocked |= search.passed > self.limits.transparent
        return dr.select(blocked, 0, search.tint)

    def _search(
        self,
        rays: Rays,
        ray: RayState,
        blockers: UInt,
        bits: UInt,
        active: Mask,
        coherent: Mask,
        dims: bool = False,
    ) -> _Search:
        # It begins as a hit just before the origin, so that the kernel holds the materials' opacity only once.
        lanes = dr.width(rays.direction)
        before = Hit(mi.Bool(False), dr.full(mi.Float, -1, lanes), mi.UInt32(0), mi.Vector2f(0))

        def go_on(search: _Search) -> None:
            is_first = search.hit.distance < 0
            start = dr.select(is_first, 0, just_behind(rays, search.hit.distance))
            rest = Rays(rays.origin + rays.direction * start, rays.direction, rays.length - start)
            search.hit = intersect(self.geometry.caster, rest, rest.length > 0, is_first & coherent)
            search.hit.distance = search.hit.distance + start
            search.active = self._passes(search, rays.direction, ray, blockers, dims)

        search = _Search(before, to_unit(bits), mi.Vector3f(1), mi.UInt32(ray.passed), mi.Bool(active))
        repeat(search, lambda search: search.active, go_on)
        search.hit.distance = dr.select(active, search.hit.distance, rays.length)
        return search

    def luck(self, surface: Surface, choice: Float) -> Float:
        """The ray passes a surface whose opacity is no more than this."""
        return choice

    def _passes(self, search: _Search, direction: Vec3, ray: RayState, blockers: UInt, dims: bool) -> Bool:
        """Also adds that surface to the search's tint and count."""
        hit = search.hit
        ray = replace(ray, passed=search.passed)
        surface = self.geometry.surface(hit.triangle, hit.barycentric, direction, ray, hit.distance)
        hidden = self.objects.is_passed(surface, blockers) if self.objects else mi.Bool(False)
        if not self.materials.has_cutouts:
            return hit.valid & hidden
        opacity, tint = self.materials.passage(surface, hit.valid & ~hidden)
        if dims:
            survival = dr.minimum((1 - opacity) * dr.max(search.tint * tint) / ROULETTE_TRANSMISSION, 1)
            opacity, tint = 1 - survival, tint * divide(1 - opacity, survival)
        through = hit.valid & ~hidden & (self.luck(surface, search.choice) >= opacity)
        rest = dr.clip(divide(search.choice - opacity, 1 - opacity), 0, LAST_CHOICE)
        search.choice = dr.select(through, rest, search.choice)
        search.tint = dr.select(through, search.tint * tint, search.tint)
        if self.limits:  # a path that ends here sees nothing through it
            ends = through & ~ray.has(RayKind.SHADOW) & self.limits.is_exhausted(search.passed)
            search.tint, through = dr.select(ends, 0, search.tint), through & ~ends
        search.passed = search.passed + mi.UInt32(through)
        return through | (hit.valid & hidden)
