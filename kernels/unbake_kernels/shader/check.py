"""Whether a graph can be traced, by tracing it. Nothing is compiled or run."""

from __future__ import annotations

import functools
from typing import Any

import drjit as dr
import mitsuba as mi

from ..bsdf import closures
from ..bsdf.shading import Shading
from ..core.arrays import Mask, UInt, Vec2, Vec4
from ..core.rays import RayState
from .evaluation import Evaluation
from .lamp import OnLamp
from .mixes import Mix
from .point import ShadingPoint, Viewer
from .program import PLAIN, SHADER_SOCKETS, Link, Program, split

SHADERS = ("MIX_SHADER", "ADD_SHADER", "EMISSION", "HOLDOUT", "BSDF_TRANSPARENT", PLAIN, *closures.CLOSURES)
REMEMBERED = 1024  # programs: a job builds its materials many times
FAULTS = (LookupError, TypeError, ValueError, AttributeError, RuntimeError)  # of a node with the wrong inputs


class DamagedGraph(ValueError):
    pass


class _NoImages:
    def lookup(self, texture: UInt, uv: Vec2, active: Mask, cubic: bool = False) -> Vec4:
        return mi.Vector4f(uv.x, uv.y, 0, 1)


def _anywhere() -> tuple[ShadingPoint, Shading]:
    one, up, at, front = mi.Float(1), mi.Vector3f(0, 0, 1), mi.Vector2f(0.5), mi.Bool(False)
    viewer = Viewer(up, one, up, one, up, up, at, at, up)
    point = OnLamp(
        up, up, up, up, front, at, at, RayState.first(), one, viewer, _NoImages(), up, [up] * 3, up
    )
    return point, Shading(up, one, one, one, one, one, one, None, up, up, up, front)


@functools.lru_cache(REMEMBERED)
def _trace(program: Program, constants: int) -> None:
    for step in program.steps:
        for name, source in step.inputs.items():
            is_shader = isinstance(source, Link) and program.steps[source.node].kind in SHADERS
            if is_shader != (name in SHADER_SOCKETS) or (
                is_shader and step.kind not in ("OUTPUT", *SHADERS[:2])
            ):
                raise ValueError(f"the socket {name!r} has the wrong type")
    point, base = _anywhere()
    mix = Mix(Evaluation(program, dr.opaque(mi.Float, 1, constants + 4), mi.UInt32(0), point))
    mix.holdout()
    mix.emission()
    mix.shading(mi.Float(0), base, program.lobes)


def check(graph: Any) -> None:
    """Of a graph shaped like the bundle's, whose links lead to earlier nodes."""
    try:
        program, constants = split(graph)
        _trace(program, len(constants))
    except FAULTS as error:
        cause = error.__cause__ or error
        raise DamagedGraph(f"{cause} is missing" if isinstance(cause, KeyError) else str(cause)) from error
