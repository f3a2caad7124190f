"""What a lobe beyond the plain ones must give: a layer over them, or a BSDF that takes their place.

Such a lobe is a dataclass of its inputs, and absent where they are all zero. It is never differentiated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, basis, unit


@dataclass
class Incidence:
    """The point and the view. The normals face the viewer's side of the triangle."""

    view: Vec3
    normal: Vec3
    bent_normal: Vec3  # whose mirror reflection leaves the triangle
    face_normal: Vec3
    tables: Float  # of albedos


@dataclass
class Layer:
    """A lobe's budget of light, for one view."""

    gain: Vec3  # on the value that the lobe's `evaluate` gives
    reflected: Vec3  # its albedo on the viewer's side,
    transmitted: Vec3  # and on the other
    below: Vec3  # what it leaves for the lobes under it

    @staticmethod
    def clear() -> Layer:
        return Layer(mi.Vector3f(0), mi.Vector3f(0), mi.Vector3f(0), mi.Vector3f(1))


@dataclass
class LobeEval:
    value: Vec3  # times the cosine
    pdf: Float
    passing: Float  # of a fibre: the share of the value that counts as transmission
    unlit: Bool  # of a fibre: whether Cycles' light samples find nothing here

    @staticmethod
    def grey(value: Float, pdf: Float) -> LobeEval:
        return LobeEval(mi.Vector3f(value), pdf, mi.Float(0), mi.Bool(False))


class Lobe(ABC):
    is_fibre: ClassVar[bool] = False

    @classmethod
    def absent(cls) -> Self:
        zeros = {"Float": mi.Float, "Vec3": mi.Vector3f, "Bool": mi.Bool}
        return cls(*(dr.zeros(zeros[kind]) for kind in cls.__annotations__.values()))

    @abstractmethod
    def is_present(self) -> Bool: ...

    @abstractmethod
    def is_diffuse(self) -> Bool:
        """To ray visibility and the limits on bounces. If not, it is glossy."""

    @abstractmethod
    def layer(self, at: Incidence) -> Layer: ...

    @abstractmethod
    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval: ...

    @abstractmethod
    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        """A direction with the density that `evaluate` reports, or the zero vector."""

    def blurred(self, least_alpha: Float) -> Self:
        return self

    def without_reflection(self, where: Bool) -> Self:
        """Of the kind that Cycles' Reflective Caustics turns off."""
        return self


@dataclass
class Frame:
    tangent: Vec3
    bitangent: Vec3
    normal: Vec3

    @staticmethod
    def about(normal: Vec3) -> Frame:
        return Frame(*basis(normal), normal)

    @staticmethod
    def towards(normal: Vec3, direction: Vec3) -> Frame:
        """Whose tangent leans towards `direction`, if that has any part across the normal."""
        across = dr.cross(normal, direction)
        bitangent = dr.select(dr.squared_norm(across) > 1e-12, unit(across), basis(normal)[1])
        return Frame(dr.cross(bitangent, normal), bitangent, normal)

    def local(self, v: Vec3) -> Vec3:
        return mi.Vector3f(dr.dot(v, self.tangent), dr.dot(v, self.bitangent), dr.dot(v, self.normal))

    def world(self, v: Vec3) -> Vec3:
        return self.tangent * v.x + self.bitangent * v.y + self.normal * v.z


def polar(height: Float, azimuth: Float) -> Vec3:
    """The local direction with that z."""
    sine, cosine = dr.sincos(azimuth)
    radius = dr.safe_sqrt(1 - dr.square(height))
    return mi.Vector3f(radius * cosine, radius * sine, height)
