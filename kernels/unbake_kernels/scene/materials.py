"""From a surface point to the inputs of the BSDF: by flat tables for plain materials, and else by their graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..bsdf import microfacet
from ..bsdf.shading import ANY_IOR, GLASS, Shading
from ..core.arrays import Bool, Float, Floats, Mask, UInt, Vec2, Vec3, Vec4, if_any, unit, upload, xyz
from ..core.records import load, pack
from ..lights.lamps import LampPoint
from ..shader.mixes import Leaf, Mix
from ..shader.program import PLAIN, Program, split
from .geometry import Geometry, Surface
from .graphs import Graphs, Setting
from .textures import Image, Textures

NO_TEXTURE = -1  # in place of a texture's index, as in the bundle
COLOR_ATTRIBUTE = -2  # likewise: the mesh's own colours
INPUTS = ("base_color", "emission", "normal", "roughness", "metallic", "specular", "transmission", "alpha")
RECORDS = len(INPUTS) + 1  # a material
LEAST_IOR = 1e-3
IOR_GAP = 1e-3  # kept from an index of exactly 1, which has no half vector to refract about
DEFAULT_SPECULAR = 0.5  # Blender's Specular IOR Level; it picks the albedo table where the level is a texture
TABLE_DECIMALS = 2  # materials whose indices agree to that many share an albedo table


@dataclass
class _Input:
    """A record: the constant plus the weighted channels of a texel. A scalar's constant is its first number."""

    constant: Vec3
    texture: Float
    weights: Vec4


@dataclass
class _Options:
    """A record. It has as many rows as `_Input`, so that both lie in one table."""

    ior: Float
    multiscatter: Float
    albedo_table: Float
    normal_strength: Float
    tile: Float  # of the learned textures, or -1
    mirror_or_glass: Float


def _pack_input(value: Any) -> np.ndarray:
    return pack(
        _Input, constant=np.broadcast_to(value.constant, 3), texture=value.texture, weights=value.weights
    )


def _is_mirror_or_glass(material: Any) -> bool:
    """As a whole. A graph's leaves may differ in that."""
    program = split(material.graph)[0] if material.graph else None
    if program is None or program.has(PLAIN):
        return bool(material.is_mirror_or_glass())
    return any(program.steps[leaf].mirror_or_glass for leaf in program.leaves)


def _pack_options(material: Any, tile: int, albedo_tables: dict[tuple[float, ...], int]) -> np.ndarray:
    """Adds the material's two indices of refraction to `albedo_tables`, if they are new."""
    ior = max(material.ior, LEAST_IOR) if abs(material.ior - 1) > IOR_GAP else 1 + IOR_GAP
    level = material.specular.constant[0] if material.specular.texture == NO_TEXTURE else DEFAULT_SPECULAR
    eta = float(microfacet.specular_eta(ior, level))
    key = tuple(max(round(index, TABLE_DECIMALS), 10**-TABLE_DECIMALS) for index in (eta, ior))
    return pack(
        _Options,
        ior=ior,
        multiscatter=material.multiscatter,
        albedo_table=albedo_tables.setdefault(key, len(albedo_tables)),
        normal_strength=material.normal_strength,
        tile=tile,
        mirror_or_glass=_is_mirror_or_glass(material),
    )


def _is_mix(program: Program) -> bool:
    return len(program.leaves) > 1


def tangent_frame(surface: Surface, along_u: Vec3, along_v: Vec3) -> tuple[Vec3, Vec3]:
    """What the first two channels of a normal map tilt the normal towards, on the side that is seen."""
    tangent = unit(along_u - surface.normal * dr.dot(surface.normal, along_u))
    bitangent = dr.cross(surface.normal, tangent)
    side = dr.select(surface.backfacing, mi.Float(-1), 1)
    return tangent * side, bitangent * (side * dr.sign(dr.dot(bitangent, along_v)))


@dataclass
class LearnedTextures:
    """Square tiles, end to end. The same layout holds their gradients."""

    color_roughness: Float  # four floats a texel
    metallic: Float
    tiles: UInt  # two numbers a tile: its first texel and its side
    bumps: Float | None = None  # four floats a texel: the normal offset along u and along v, and two spare

    def texel(self, tile: UInt, uv: Vec2, jitter: Vec2, active: Bool) -> UInt:
        """One of the four texels around `uv`, drawn by its bilinear weight."""
        start, side = (dr.gather(mi.UInt32, self.tiles, tile * 2 + i, active) for i in range(2))
        at = dr.fmin(
            dr.fmax(dr.floor(uv * mi.Float(side) + jitter - 0.5), 0), dr.maximum(mi.Float(side) - 1, 0)
        )
        return start + mi.UInt32(at.y) * side + mi.UInt32(at.x)


@dataclass
class Materials:
    table: Float  # for each material an `_Input` for each of INPUTS, and then its `_Options`
    albedo_tables: Float
    textures: Textures
    textured: tuple[str, ...]  # the inputs that any material reads from a texture
    has_glass: bool
    has_cutouts: bool
    has_emission: bool
    has_tints: bool = False  # whether any surface colours the rays that pass it
    has_holdouts: bool = False
    has_mixes: bool = False  # whether any reads `Surface.choice`
    has_lamp_shaders: bool = False
    lobes: frozenset[str] = frozenset()  # the optional ones that any graph has
    graphs: Graphs | None = None

    @staticmethod
    def build(
        materials: Sequence[Any],
        images: Sequence[Image] | Textures,
        tiles: Sequence[int] | None = None,
        setting: Setting | None = None,
        lamp_shaders: Sequence[Any] = (),
    ) -> Materials:
        """From materials and graphs shaped like the bundle's. `tiles` gives each one's learned tile, or -1."""
        textures = images if isinstance(images, Textures) else Textures.build(images)
        graphs = None
        if lamp_shaders or any(m.graph for m in materials):
            graphs = Graphs.build([m.graph for m in materials], lamp_shaders, textures, setting or Setting())
        lobes = graphs.lobes() if graphs else frozenset()
        table = []
        optics: dict[tuple[float, ...], int] = {}
        for index, material in enumerate(materials):
            table += [_pack_input(getattr(material, name)) for name in INPUTS]
            table.append(_pack_options(material, tiles[index] if tiles else -1, optics))

        def has(trait: Callable[[Program], Any]) -> bool:
            return bool(graphs and graphs.has(trait))

        alphas = [m.alpha for m in materials if not m.graph]
        graded = ANY_IOR in lobes  # then no material has a table of its own
        return Materials(
            table=upload(table),
            albedo_tables=upload(microfacet.albedo_tables(() if graded else optics, graded)),
            textures=textures,
            textured=tuple(n for n in INPUTS if any(getattr(m, n).texture != NO_TEXTURE for m in materials)),
            has_glass=GLASS in lobes or any(not m.transmission.is_zero() for m in materials),
            has_cutouts=any(a.texture != NO_TEXTURE or a.constant[0] < 1 for a in alphas)
            or has(lambda p: p.passes),
            has_emission=any(not m.emission.is_zero() for m in materials),
            has_tints=has(lambda program: program.tints),
            has_holdouts=has(lambda program: program.holds_out),
            has_mixes=has(_is_mix),
            has_lamp_shaders=bool(lamp_shaders),
            lobes=lobes,
            graphs=graphs,
        )

    def among(self, geometry: Geometry) -> Materials:
        """The same, with the triangles at which the Ambient Occlusion and Bevel nodes cast their rays."""
        if not (self.graphs and self.graphs.has(lambda program: program.probes)):
            return self
        return replace(self, graphs=replace(self.graphs, geometry=geometry))

    def _input(self, name: str, surface: Surface) -> _Input:
        return load(_Input, self.table, surface.material * RECORDS + INPUTS.index(name))

    def _options(self, surface: Surface) -> _Options:
        return load(_Options, self.table, surface.material * RECORDS + len(INPUTS))

    def _read(
        self, name: str, surface: Surface, constant: Floats, weigh: Callable[[Vec4, Vec4], Floats]
    ) -> Floats:
        if name not in self.textured:
            return constant
        texture = self._input(name, surface).texture

        def varying() -> Floats:
            weights = self._input(name, surface).weights  # loaded only in this branch
            texel = self.textures.lookup(mi.UInt32(dr.maximum(texture, 0)), surface.uv, texture >= 0)
            return weigh(weights, dr.select(texture == COLOR_ATTRIBUTE, surface.color, texel))

        return constant + if_any(texture != NO_TEXTURE, varying, type(constant)(0))

    def _color(self, name: str, surface: Surface) -> Vec3:
        return self._read(name, surface, self._input(name, surface).constant, lambda a, b: xyz(a * b))

    def _scalar(self, name: str, surface: Surface) -> Float:
        return self._read(name, surface, self._input(name, surface).constant.x, dr.dot)

    def _emission(self, surface: Surface, active: Mask, at_stop: bool) -> Vec3:
        if not self.has_emission:
            return mi.Vector3f(0)
        plain = dr.maximum(self._color("emission", surface), 0)
        if not (graphs := self.graphs):
            return plain if at_stop else plain * self.opacity(surface)

        def emitted(mix: Mix, base: Shading) -> Vec3:
            radiance = mix.emission(base, self.albedo_tables)
            return radiance * mix.per_stop() if at_stop else radiance

        share = dr.select(
            graphs.is_graph(surface), 0, mi.Float(1) if at_stop else self._plain_opacity(surface)
        )
        needed, base = (dr.max(plain) > 0) & active, self._plain_shading(surface)
        return plain * graphs.ask(
            surface, lambda program: program.emits, emitted, mi.Vector3f(share), needed, base
        )

    def emission(self, surface: Surface) -> Vec3:
        """For a ray that has stopped here."""
        return self._emission(surface, True, at_stop=True)

    def sampled_emission(self, surface: Surface, active: Bool) -> Vec3:
        """At a point that no ray had to stop at: `emission` times `opacity`."""
        return dr.select(active, self._emission(surface, active, at_stop=False), 0)

    def _plain_opacity(self, surface: Surface) -> Float:
        if not self.has_cutouts:
            return mi.Float(1)
        alpha = dr.clip(self._scalar("alpha", surface), 0, 1)
        return dr.select(self.graphs.is_graph(surface), 1, alpha) if self.graphs else alpha

    def opacity(self, surface: Surface) -> Float:
        return self.passage(surface, True)[0]

    def passage(self, surface: Surface, active: Mask) -> tuple[Float, Vec3]:
        """The chance that a ray stops here, and the weight of one that does not."""
        plain = self._plain_opacity(surface), mi.Vector3f(1)
        if not self.graphs:
            return plain
        return self.graphs.ask(
            surface, lambda program: program.passes, lambda mix, _: mix.passage(), plain, active
        )

    def holdout(self, surface: Surface) -> Float:
        """The share of a ray that has stopped here which leaves a hole in the picture."""
        if not self.graphs:
            return mi.Float(0)
        return self.graphs.ask(
            surface, lambda program: program.holds_out, lambda mix, _: mix.holdout(), mi.Float(0)
        )

    def lamp_tint(self, point: LampPoint, active: Bool) -> Vec3:
        """What a lamp's nodes multiply its radiance by."""
        return self.graphs.lamp_emission(point, active) if self.graphs else mi.Vector3f(1)

    def tile(self, surface: Surface) -> tuple[UInt, Bool]:
        """The learned tile of a surface, and whether it has one."""
        tile = self._options(surface).tile
        return mi.UInt32(dr.maximum(tile, 0)), tile >= 0

    def _leaf(self, surface: Surface, concerns: Callable[[Program], bool]) -> Leaf:
        whole = Leaf(mi.UInt32(0), mi.Float(1), self._options(surface).mirror_or_glass > 0)
        return (
            self.graphs.ask(surface, concerns, Mix.leaf, whole, given=surface.choice)
            if self.graphs
            else whole
        )

    def leaf(self, surface: Surface) -> Leaf:
        """The BSDF of a mix that `surface.choice` picks. Any other material has one, for all choices."""
        return self._leaf(surface, _is_mix)

    def leaf_end(self, surface: Surface) -> Float:
        """The least choice that picks a later leaf, or 1."""
        return self.leaf(surface).end

    def is_mirror_or_glass(self, surface: Surface) -> Bool:
        return self._leaf(surface, Program.leaves_differ).mirror_or_glass

    def shading(self, surface: Surface) -> Shading:
        plain = self._plain_shading(surface)
        if not self.graphs:
            return plain
        plain = plain.with_lobes(self.lobes)
        if self.graphs.has(lambda program: program.bends_normals):
            plain.unmapped_normal = surface.normal

        def chosen(mix: Mix, given: tuple[Float, Shading]) -> Shading:
            return mix.shading(*given, self.lobes)

        return self.graphs.ask(surface, lambda program: True, chosen, plain, given=(surface.choice, plain))

    def _plain_shading(self, surface: Surface) -> Shading:
        options = self._options(surface)
        mapped = "normal" in self.textured
        return Shading(
            base_color=dr.maximum(self._color("base_color", surface), 0),
            roughness=dr.clip(self._scalar("roughness", surface), 0, 1),
            metallic=dr.clip(self._scalar("metallic", surface), 0, 1),
            specular=dr.maximum(self._scalar("specular", surface), 0),
            transmission=dr.clip(self._scalar("transmission", surface), 0, 1) if self.has_glass else None,
            ior=options.ior,
            multiscatter=options.multiscatter,
            table=mi.UInt32(options.albedo_table),
            normal=self._mapped_normal(surface, options.normal_strength) if mapped else surface.normal,
            unmapped_normal=surface.normal if mapped else None,
            face_normal=surface.face_normal,
            backfacing=surface.backfacing,
        )

    def _mapped_normal(self, surface: Surface, strength: Float) -> Vec3:
        local = self._color("normal", surface)
        tangent, bitangent = tangent_frame(surface, surface.tangent, surface.bitangent)
        height = dr.lerp(1, local.z, dr.clip(strength, 0, 1))
        bent = (tangent * local.x + bitangent * local.y) * strength + surface.normal * height
        return dr.select(dr.squared_norm(bent) > 1e-12, unit(bent), surface.normal)
