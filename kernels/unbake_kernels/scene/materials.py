"""Flat material tables: from a surface point to the inputs of the BSDF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..bsdf import microfacet
from ..bsdf.principled import Shading
from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, Vec4, if_any, row, unit, upload, xyz
from .geometry import Surface
from .textures import Image, Textures

NO_TEXTURE, COLOR_ATTRIBUTE = -1, -2
COLORS = ("base_color", "emission", "normal")
INPUTS = (*COLORS, "roughness", "metallic", "specular", "transmission", "alpha")
# Each input has two rows: its constant with its texture, and the texture's weights. Two more rows follow.
OPTIONS, ROLE, ROWS = 2 * len(INPUTS), 2 * len(INPUTS) + 1, 2 * len(INPUTS) + 2


def tangent_frame(surface: Surface, along_u: Vec3, along_v: Vec3) -> tuple[Vec3, Vec3]:
    """What the first two channels of a normal map lean the normal towards, on the side that is seen."""
    tangent = unit(along_u - surface.normal * dr.dot(surface.normal, along_u))
    bitangent, side = dr.cross(surface.normal, tangent), dr.select(surface.backfacing, mi.Float(-1), 1)
    return tangent * side, bitangent * (side * dr.sign(dr.dot(bitangent, along_v)))


@dataclass
class LearnedTextures:
    """Square tiles, end to end. The same layout holds their gradients."""

    color_roughness: Float  # four floats a texel
    metallic: Float
    tiles: UInt  # two numbers a tile: its first texel and its side
    bumps: Float | None = None  # four floats a texel: the normal's lean along u and along v, and two spare

    def texel(self, tile: UInt, uv: Vec2, jitter: Vec2, active: Bool) -> UInt:
        """One of the four texels around `uv`, drawn by its bilinear weight."""
        start, side = (dr.gather(mi.UInt32, self.tiles, tile * 2 + i, active) for i in range(2))
        at = dr.fmin(
            dr.fmax(dr.floor(uv * mi.Float(side) + jitter - 0.5), 0), dr.maximum(mi.Float(side) - 1, 0)
        )
        return start + mi.UInt32(at.y) * side + mi.UInt32(at.x)


@dataclass
class Materials:
    table: Float
    albedo_tables: Float
    textures: Textures
    textured: tuple[str, ...]  # the inputs that any material reads from a texture
    has_glass: bool
    has_cutouts: bool
    has_emission: bool

    @staticmethod
    def build(
        materials: Sequence[Any], images: Sequence[Image] | Textures, tiles: Sequence[int] | None = None
    ) -> Materials:
        """From materials shaped like the bundle's. `tiles` gives each one's learned tile, or -1."""
        table = np.zeros((len(materials), ROWS, 4), np.float32)
        optics: dict[tuple[float, float], int] = {}
        for index, material in enumerate(materials):
            for i, name in enumerate(INPUTS):
                value = getattr(material, name)
                table[index, 2 * i] = (*np.broadcast_to(value.constant, 3), value.texture)
                table[index, 2 * i + 1] = value.weights
            # An index of exactly 1 has no half vector to refract about.
            ior = max(material.ior, 1e-3) if abs(material.ior - 1) > 1e-3 else 1.001
            level = material.specular.constant[0] if material.specular.texture == NO_TEXTURE else 0.5
            eta = microfacet.specular_eta(ior, level)
            which = optics.setdefault((max(round(eta, 2), 0.01), max(round(ior, 2), 0.01)), len(optics))
            table[index, OPTIONS] = ior, material.multiscatter, which, material.normal_strength
            table[index, ROLE, :2] = tiles[index] if tiles else -1, material.is_mirror_or_glass()
        return Materials(
            table=upload(table),
            albedo_tables=upload([microfacet.albedo_table(*key) for key in optics]),
            textures=images if isinstance(images, Textures) else Textures.build(images),
            textured=tuple(n for n in INPUTS if any(getattr(m, n).texture != NO_TEXTURE for m in materials)),
            has_glass=any(not m.transmission.is_zero() for m in materials),
            has_cutouts=any(m.alpha.texture != NO_TEXTURE or m.alpha.constant[0] < 1 for m in materials),
            has_emission=any(not m.emission.is_zero() for m in materials),
        )

    def _row(self, surface: Surface, index: int) -> Vec4:
        return row(self.table, surface.material * ROWS + index)

    def read(self, name: str, surface: Surface) -> Any:
        first = self._row(surface, 2 * INPUTS.index(name))
        value = xyz(first) if name in COLORS else first.x
        if name in self.textured:

            def varying() -> Any:
                weights = self._row(surface, 2 * INPUTS.index(name) + 1)
                texel = self.textures.lookup(mi.UInt32(dr.maximum(first.w, 0)), surface.uv, first.w >= 0)
                texel = dr.select(first.w == COLOR_ATTRIBUTE, surface.color, texel)
                return xyz(weights * texel) if name in COLORS else dr.dot(weights, texel)

            value = value + if_any(first.w != NO_TEXTURE, varying, type(value)(0))
        return value

    def emission(self, surface: Surface) -> Vec3:
        return dr.maximum(self.read("emission", surface), 0) if self.has_emission else mi.Vector3f(0)

    def opacity(self, surface: Surface) -> Float:
        return dr.clip(self.read("alpha", surface), 0, 1) if self.has_cutouts else mi.Float(1)

    def tile(self, surface: Surface) -> tuple[UInt, Bool]:
        """The learned tile of a surface, and whether it has one."""
        tile = self._row(surface, ROLE).x
        return mi.UInt32(dr.maximum(tile, 0)), tile >= 0

    def is_mirror_or_glass(self, surface: Surface) -> Bool:
        return self._row(surface, ROLE).y > 0

    def shading(self, surface: Surface) -> Shading:
        options = self._row(surface, OPTIONS)
        mapped = "normal" in self.textured
        return Shading(
            base_color=dr.maximum(self.read("base_color", surface), 0),
            roughness=dr.clip(self.read("roughness", surface), 0, 1),
            metallic=dr.clip(self.read("metallic", surface), 0, 1),
            specular=dr.maximum(self.read("specular", surface), 0),
            transmission=dr.clip(self.read("transmission", surface), 0, 1) if self.has_glass else None,
            ior=options.x,
            multiscatter=options.y,
            table=mi.UInt32(options.z),
            normal=self._mapped_normal(surface, options.w) if mapped else surface.normal,
            unmapped_normal=surface.normal if mapped else None,
            face_normal=surface.face_normal,
            backfacing=surface.backfacing,
        )

    def _mapped_normal(self, surface: Surface, strength: Float) -> Vec3:
        local, n = self.read("normal", surface), surface.normal
        tangent, bitangent = tangent_frame(surface, surface.tangent, surface.bitangent)
        bent = (tangent * local.x + bitangent * local.y) * strength + n * dr.lerp(
            1, local.z, dr.clip(strength, 0, 1)
        )
        return dr.select(dr.squared_norm(bent) > 1e-12, unit(bent), n)
