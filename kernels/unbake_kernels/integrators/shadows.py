"""Shadow rays without noise: what passes a partly transparent surface is weighed, and not drawn at random."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3, repeat
from ..core.rays import RayKind, RayState
from ..scene.camera import Rays
from ..scene.geometry import Hit, intersect, occluded
from ..scene.passage import just_behind
from ..scene.scene import Scene

FAINTEST = 1e-4  # the share of a ray below which it is not followed further


@dataclass
class _Walk:
    start: Float
    weight: Vec3
    passed: UInt  # transparent surfaces
    active: Bool


def _pass(scene: Scene, walk: _Walk, hit: Hit, to_lamp: Vec3, blockers: UInt, shades: Bool) -> None:
    ray = replace(RayState.first(RayKind.SHADOW), passed=walk.passed)
    surface = scene.surface(hit, to_lamp, ray)
    if scene.objects:
        shades = shades & ~scene.objects.is_passed(surface, blockers)
    through = mi.Vector3f(0)
    if scene.materials.has_cutouts:
        opacity, tint = scene.materials.passage(surface, shades)
        walk.passed = walk.passed + mi.UInt32(shades)
        through = tint * (1 - opacity)
        if scene.limits:
            through = dr.select(walk.passed > scene.limits.transparent, 0, through)
    walk.weight = dr.select(shades, walk.weight * through, walk.weight)


def follow_light(
    scene: Scene,
    rays: Rays,
    to_lamp: Vec3,
    blockers: UInt,
    casts_shadows: Bool,
    active: Bool,
    visit: Callable[[Hit, Vec3], None] | None = None,
    coherent: bool = False,
) -> Vec3:
    """The share of a lamp's light that gets from one end of the rays to the other, whichever way they run.

    Each surface counts as a shadow ray along `to_lamp` meets it. `visit` is given each, and last the miss, with
    the share that has come so far.
    """

    def advance(walk: _Walk) -> None:
        rest = Rays(rays.origin + rays.direction * walk.start, rays.direction, rays.length - walk.start)
        hit = intersect(scene.geometry.caster, rest, rest.length > 0, (walk.start == 0) & coherent)
        hit.distance = hit.distance + walk.start
        if visit:
            visit(hit, walk.weight)
        _pass(scene, walk, hit, to_lamp, blockers, hit.valid & casts_shadows)
        walk.start = just_behind(rays, hit.distance)
        walk.active = hit.valid & (dr.max(walk.weight) > FAINTEST)

    start = dr.zeros(mi.Float, dr.width(rays, active))
    walk = _Walk(start, mi.Vector3f(1), mi.UInt32(0), mi.Bool(active))
    repeat(walk, lambda walk: walk.active, advance)
    return walk.weight


def arriving(scene: Scene, shadow: Rays, blockers: UInt, active: Bool, coherent: bool = False) -> Vec3:
    """The share of a lamp's light that surfaces let through. It is 1 in idle lanes."""
    if not scene.obstacles.may_pass(RayKind.SHADOW):
        return mi.Vector3f(mi.Float(~occluded(scene.geometry.caster, shadow, active, coherent)))
    return follow_light(scene, shadow, shadow.direction, blockers, mi.Bool(True), active, coherent=coherent)
