"""The Fresnel terms of the plain lobes, and the inputs that colour them: tints, a conductor's index, a thin film."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec3, divide, if_any
from . import microfacet as ggx
from .thin_film import ThinFilm, interface

MEAN_SCHLICK_WEIGHT = 1 / 21  # the cosine-weighted mean of `schlick_weight` over the hemisphere
MEAN_DIP_WEIGHT = 1 / 126  # the same of `_dip_weight`
DIP_COSINE = 1 / 7  # 82 degrees, where a metal's reflectance falls furthest below Schlick's
DIP_SCHLICK = (1 - DIP_COSINE) ** 5
DIP_DEPTH = DIP_COSINE * (1 - DIP_COSINE) ** 6


def _dip_weight(cosine: Float) -> Float:
    return cosine * ggx.schlick_weight(cosine) * (1 - cosine)


@dataclass
class MetalEdge:
    """The F82-tint model (Kutz et al. 2021), with a colour at grazing incidence."""

    grazing: Vec3
    dip: Vec3  # how far it lies below Schlick's term at 82 degrees

    @staticmethod
    def absent() -> MetalEdge:
        return MetalEdge(mi.Vector3f(1), mi.Vector3f(0))

    @staticmethod
    def tinted(color: Vec3, tint: Vec3) -> MetalEdge:
        return MetalEdge(mi.Vector3f(1), dr.lerp(color, 1, DIP_SCHLICK) * (1 - tint))

    def at(self, color: Vec3, cosine: Float) -> Vec3:
        schlick = dr.lerp(color, self.grazing, ggx.schlick_weight(cosine))
        return dr.maximum(schlick - self.dip * (_dip_weight(cosine) / DIP_DEPTH), 0)


@dataclass
class Conductor:
    """A metal's complex index of refraction."""

    n: Vec3
    k: Vec3

    @staticmethod
    def absent() -> Conductor:
        return Conductor(mi.Vector3f(0), mi.Vector3f(0))

    @staticmethod
    def like(color: Vec3, edge: Vec3) -> Conductor:
        """After Gulbrandsen 2014."""
        r = dr.minimum(color, 0.999)
        n = dr.lerp((1 + dr.sqrt(r)) / (1 - dr.sqrt(r)), (1 - r) / (1 + r), edge)
        return Conductor(n, dr.safe_sqrt((r * dr.square(n + 1) - dr.square(n - 1)) / (1 - r)))

    def is_present(self) -> Bool:
        return dr.max(self.n + self.k) > 0

    def at(self, cosine: Float) -> Vec3:
        s, p = interface(cosine, self.n, self.k)
        return (s.power + p.power) / 2

    def facing(self) -> Vec3:
        return (dr.square(self.n - 1) + dr.square(self.k)) / (dr.square(self.n + 1) + dr.square(self.k))

    def edge(self) -> MetalEdge:
        """The nearest, for the albedo."""
        return MetalEdge(
            mi.Vector3f(1), dr.lerp(self.facing(), 1, DIP_SCHLICK) - self.at(mi.Float(DIP_COSINE))
        )


@dataclass
class GlassTint:
    """Factors on glass's two lobes."""

    reflection: Vec3
    transmission: Vec3
    fresnel: Bool  # without it, all is refracted that can be

    @staticmethod
    def absent() -> GlassTint:
        return GlassTint(mi.Vector3f(1), mi.Vector3f(1), mi.Bool(True))


@dataclass
class Metal:
    color: Vec3
    edge: MetalEdge | None
    conductor: Conductor | None
    film: ThinFilm | None

    def mean(self) -> Vec3:
        if self.edge is None:
            return dr.lerp(self.color, 1, MEAN_SCHLICK_WEIGHT)
        schlick = dr.lerp(self.color, self.edge.grazing, MEAN_SCHLICK_WEIGHT)
        return dr.clip(schlick - self.edge.dip * (MEAN_DIP_WEIGHT / DIP_DEPTH), 0, 1)

    def at(self, cosine: Float) -> Vec3:
        value = (
            self.edge.at(self.color, cosine)
            if self.edge
            else dr.lerp(self.color, 1, ggx.schlick_weight(cosine))
        )
        cosine = dr.detach(cosine)
        if conductor := self.conductor:
            exact = if_any(conductor.is_present(), lambda: conductor.at(cosine), mi.Vector3f(0))
            value = dr.select(conductor.is_present(), exact, value)
        if film := self.film:
            filmed = if_any(film.is_present(), lambda: self._under(film, cosine), mi.Vector3f(0))
            value = dr.select(film.is_present(), filmed, value)
        return value

    def _under(self, film: ThinFilm, cosine: Float) -> Vec3:
        """Where no index is given, one that looks alike gives the phases, and the F82 model the power."""
        color = dr.detach(self.color)
        edge = (self.edge or MetalEdge.absent()).at(color, mi.Float(DIP_COSINE))
        given = self.conductor or Conductor.absent()
        metal = dr.select(given.is_present(), given, Conductor.like(color, edge))
        metal = Conductor(metal.n / film.faded_ior, metal.k / film.faded_ior)
        inner = film.inner_cosine(cosine)
        model = MetalEdge(mi.Vector3f(1), dr.lerp(metal.facing(), 1, DIP_SCHLICK) - edge)
        power = dr.minimum(model.at(metal.facing(), inner), 1)
        under = interface(inner, metal.n, metal.k)
        return film.reflectance(
            cosine, [replace(one, power=dr.select(given.is_present(), one.power, power)) for one in under]
        )


@dataclass
class Dielectric:
    eta: Float
    tint: Vec3 | None  # of its reflectance at normal incidence
    film: ThinFilm | None

    def tinted(self, reflectance: Float) -> Vec3:
        """The tint fades as the reflectance rises to 1."""
        if self.tint is None:
            return mi.Vector3f(reflectance)
        lowest = ggx.normal_reflectance(self.eta)
        rise = dr.clip((reflectance - lowest) / (1 - lowest), 0, 1)
        return dr.maximum(reflectance + (dr.minimum(lowest * self.tint, 1) - lowest) * (1 - rise), 0)

    def at(self, cosine: Float) -> Vec3:
        return self.filmed(cosine, self.tinted(ggx.fresnel(cosine, self.eta)[0]))

    def filmed(self, cosine: Float, otherwise: Vec3) -> Vec3:
        """The reflectance where there is a film."""
        film = self.film
        if film is None:
            return otherwise
        cosine = dr.detach(cosine)

        def interfering() -> Vec3:
            under = interface(
                film.inner_cosine(cosine), mi.Vector3f(self.eta / film.faded_ior), mi.Vector3f(0)
            )
            value = dr.select(ggx.fresnel(cosine, self.eta)[1] > 0, film.reflectance(cosine, under), 1)
            if self.tint is None:
                return value
            depth = dr.minimum(divide(1 - value, 1 - ggx.normal_reflectance(self.eta)), 1)
            return dr.minimum(value * dr.lerp(1, self.tint, dr.select(self.eta == 1, 0, depth)), 1)

        return dr.select(film.is_present(), if_any(film.is_present(), interfering, mi.Vector3f(0)), otherwise)
