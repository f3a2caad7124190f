"""A material's inputs at one point: those of the plain lobes, and a field for each optional one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3
from .coat import Coat
from .facets import Anisotropy
from .hair import Hair
from .lobe import Lobe
from .reflectance import Conductor, GlassTint, MetalEdge
from .sheen import Sheen
from .strand import Strand
from .subsurface import Subsurface
from .thin_film import ThinFilm
from .toon import Toon
from .translucent import Translucent
from .velvet import Velvet

GLASS = "glass"  # the lobe whose field is `transmission`
ANY_IOR = "any_ior"  # among the lobes: albedos come from the graded tables, whatever the index
WEIGHT = "weight"

# By their fields, from the top layer down.
LOBES: dict[str, type[Lobe]] = {
    "sheen": Sheen,
    "coat": Coat,
    "translucent": Translucent,
    "velvet": Velvet,
    "toon": Toon,
    "hair": Hair,
    "strand": Strand,
}
# What each optional field holds at a point that does not use it.
ABSENT: dict[str, Callable[[], Any]] = {name: kind.absent for name, kind in LOBES.items()} | {
    WEIGHT: lambda: mi.Vector3f(1),
    "bare": lambda: mi.Bool(False),
    "anisotropy": Anisotropy.absent,
    "beckmann": lambda: mi.Bool(False),
    "specular_tint": lambda: mi.Vector3f(1),
    "metal_edge": MetalEdge.absent,
    "conductor": Conductor.absent,
    "glass_tint": GlassTint.absent,
    "film": ThinFilm.absent,
    "diffuse_roughness": lambda: mi.Float(0),
    "subsurface": Subsurface.absent,
}


@dataclass
class Shading:
    """The three normals face the viewer's side of the triangle.

    An optional field is None where nothing in the scene uses it, which leaves its code uncompiled.
    """

    base_color: Vec3
    roughness: Float
    metallic: Float
    specular: Float
    transmission: Float | None
    ior: Float
    multiscatter: Float  # 0 or 1
    table: UInt | None  # its own albedo table, or None for the graded ones
    normal: Vec3
    unmapped_normal: Vec3 | None  # None where the scene has no normal map
    face_normal: Vec3
    backfacing: Bool
    bump_frame: tuple[Vec3, Vec3] | None = None  # the axes of a learned normal map's offset
    least_alpha: Float | None = None  # to which the plain lobes are `blurred`
    weight: Vec3 | None = None  # on the whole BSDF
    bare: Bool | None = None  # where it has none of the plain lobes
    lit_from_behind: Bool | None = None  # if its normal points into the surface
    # What changes the plain lobes:
    anisotropy: Anisotropy | None = None
    beckmann: Bool | None = None
    specular_tint: Vec3 | None = None
    metal_edge: MetalEdge | None = None
    conductor: Conductor | None = None
    glass_tint: GlassTint | None = None
    film: ThinFilm | None = None
    diffuse_roughness: Float | None = None
    subsurface: Subsurface | None = None
    # The `LOBES`:
    sheen: Sheen | None = None
    coat: Coat | None = None
    translucent: Translucent | None = None
    velvet: Velvet | None = None
    toon: Toon | None = None
    hair: Hair | None = None
    strand: Strand | None = None

    def lobes(self) -> dict[str, Lobe]:
        return {name: getattr(self, name) for name in LOBES if getattr(self, name) is not None}

    def with_lobes(self, lobes: frozenset[str]) -> Shading:
        """The same BSDF, with a field for each of those lobes."""
        added = {
            name: absent() for name, absent in ABSENT.items() if name in lobes and getattr(self, name) is None
        }
        if GLASS in lobes and self.transmission is None:
            added["transmission"] = mi.Float(0)
        return replace(self, table=None if ANY_IOR in lobes else self.table, **added)

    def only(self, lobes: frozenset[str]) -> Shading:
        """With the fields of those lobes, and no others."""
        unused: dict[str, Any] = {name: None for name in ABSENT if name not in lobes}
        return replace(self, transmission=self.transmission if GLASS in lobes else None, **unused).with_lobes(
            lobes
        )

    def weighted(self, weight: Vec3 | Float) -> Shading:
        return replace(self, weight=mi.Vector3f(weight) if self.weight is None else self.weight * weight)

    def plain(self, where: Bool) -> Shading:
        """Without its optional lobes there."""
        used = {name: getattr(self, name) for name in ABSENT if getattr(self, name) is not None}
        return replace(
            self, **{name: dr.select(where, ABSENT[name](), value) for name, value in used.items()}
        )

    def whitened(self, where: Bool, normal: Vec3, smooth_normal: Vec3, face_normal: Vec3) -> Shading:
        """A white Lambertian lobe with those normals in its place."""
        white = self.plain(where)
        white.base_color = dr.select(where, 1, self.base_color)
        white.roughness = dr.select(where, 1, self.roughness)
        white.metallic = dr.select(where, 0, self.metallic)
        white.specular = dr.select(where, 0, self.specular)
        white.normal = dr.select(where, normal, self.normal)
        white.face_normal = dr.select(where, face_normal, self.face_normal)
        if self.transmission is not None:
            white.transmission = dr.select(where, 0, self.transmission)
        if self.unmapped_normal is not None:
            white.unmapped_normal = dr.select(where, smooth_normal, self.unmapped_normal)
        return white

    def opaque(self, base_color: Vec3, roughness: Float, metallic: Float) -> Shading:
        """The same point with only the lobes that recovery fits: metal, specular and diffuse."""
        return Shading(
            base_color=base_color,
            roughness=roughness,
            metallic=metallic,
            specular=self.specular,
            transmission=None,
            ior=self.ior,
            multiscatter=self.multiscatter,
            table=self.table,
            normal=self.normal,
            unmapped_normal=self.unmapped_normal,
            face_normal=self.face_normal,
            backfacing=self.backfacing,
        )

    def _with_each_lobe(self, change: Callable[[Lobe], Any]) -> Shading:
        return replace(self, **{name: change(lobe) for name, lobe in self.lobes().items()})

    def blurred(self, least_alpha: Float) -> Shading:
        """As in Cycles, the lobes keep the weights that their own roughness gives them."""
        least = least_alpha if self.least_alpha is None else dr.maximum(self.least_alpha, least_alpha)
        return replace(self._with_each_lobe(lambda lobe: lobe.blurred(least_alpha)), least_alpha=least)

    def without_reflection(self, where: Bool) -> Shading:
        """Of the glossy kind. What was metal turns black."""
        dull = self._with_each_lobe(lambda lobe: lobe.without_reflection(where))
        dull.base_color = dr.select(where, self.base_color * (1 - self.metallic), self.base_color)
        dull.metallic = dr.select(where, 0, self.metallic)
        dull.specular = dr.select(where, 0, self.specular)
        if self.film:
            dull.film = dr.select(where, ThinFilm.absent(), self.film)
        if tint := self.glass_tint:
            dull.glass_tint = replace(tint, reflection=dr.select(where, 0, tint.reflection))
        return dull

    def without_refraction(self, where: Bool) -> Shading:
        """What was glass turns black."""
        if self.transmission is None:
            return self
        if tint := self.glass_tint:
            return replace(
                self, glass_tint=replace(tint, transmission=dr.select(where, 0, tint.transmission))
            )
        glass = dr.select(where, self.transmission, 0)
        return replace(self, base_color=self.base_color * (1 - glass), transmission=self.transmission - glass)

    def without_subsurface(self) -> Shading:
        """For a caller that follows the light beneath the surface itself. Else that is part of the diffuse lobe."""
        if self.subsurface is None:
            return self
        return replace(self, subsurface=replace(self.subsurface, walked=mi.Bool(True)))
