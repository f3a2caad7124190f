"""A BSDF node's sockets and options. Those that an older Blender lacks have the value that does nothing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec3, basis, unit

Constant = Callable[
    [str], tuple[float, ...] | None
]  # a socket's value: None if it varies, and () if it is absent

# Where that is not 0.
DEFAULTS = {
    "Color": 0.8,
    "Base Color": 0.8,
    "IOR": 1.5,
    "Specular IOR Level": 0.5,
    "Specular Tint": 1.0,
    "Edge Tint": 1.0,
    "Tint": 1.0,
    "Coat IOR": 1.5,
    "Coat Tint": 1.0,
    "Sheen Roughness": 0.5,
    "Sheen Tint": 1.0,
    "Subsurface IOR": 1.4,
    "Thin Film IOR": 1.33,
    "R lobe": 1.0,
    "TT lobe": 1.0,
    "TRT lobe": 1.0,
}
DEFAULTS_OF_KIND = {("SUBSURFACE_SCATTERING", "Roughness"): 1.0}


@dataclass
class _Node:
    kind: str
    options: Mapping[str, str]

    def option(self, name: str) -> str:
        return self.options.get(name, "")

    def default(self, name: str) -> float:
        return DEFAULTS_OF_KIND.get((self.kind, name), DEFAULTS.get(name, 0.0))


@dataclass
class Known(_Node):
    """What is known of it before the kernel runs."""

    constant: Constant

    def value(self, name: str) -> tuple[float, ...] | None:
        try:
            value = self.constant(name)
        except KeyError:
            value = ()
        return (self.default(name),) if value == () else value

    def is_(self, name: str, number: float) -> bool:
        value = self.value(name)
        return value is not None and all(x == number for x in value)

    def uses(self, name: str) -> bool:
        return not self.is_(name, 0)


@dataclass
class Sockets(_Node):
    """Its inputs at one point."""

    inputs: Mapping[str, Any]
    smooth_normal: Vec3

    def number(self, name: str) -> Float:
        return mi.Float(self.inputs.get(name, self.default(name)))

    def share(self, name: str) -> Float:
        return dr.clip(self.number(name), 0, 1)

    def vector(self, name: str) -> Vec3:
        return mi.Vector3f(self.inputs.get(name, self.default(name)))

    def color(self, name: str) -> Vec3:
        return dr.maximum(self.vector(name), 0)

    def _direction(self, name: str, otherwise: Vec3) -> Vec3:
        given = self.vector(name)
        return dr.select(dr.squared_norm(given) > 1e-20, unit(given), otherwise)

    def normal(self, name: str) -> Vec3:
        return self._direction(name, self.smooth_normal)

    def fibre(self) -> Vec3:
        return self._direction("Tangent", basis(self.smooth_normal)[0])
