"""Blender's BSDF nodes, each as a case of the Principled BSDF.

`lobes_of` tells which optional fields of `Shading` a node needs, and `closure` fills them from its inputs. Given the
union of a scene's lobes, every node's `Shading` has the same structure.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec3, unit
from . import hair
from . import microfacet as ggx
from .coat import Coat
from .facets import Anisotropy
from .layers import Layers
from .lobe import Incidence
from .reflectance import Conductor, GlassTint, MetalEdge
from .shading import ANY_IOR, GLASS, WEIGHT, Shading
from .sheen import Sheen
from .sockets import Constant, Known, Sockets
from .strand import Strand
from .subsurface import Subsurface
from .thin_film import ThinFilm
from .toon import Toon
from .translucent import Translucent
from .velvet import Velvet

__all__ = [
    "CLOSURES",
    "WEIGHT",
    "closure",
    "emission_dimming",
    "is_mirror_or_glass",
    "lobes_of",
    "needs_tangent",
]

LEAST_IOR = 1e-3
IOR_GAP = 1e-3  # kept from an index of exactly 1, which has no half vector to refract about
MOSTLY = 0.5  # more metallic or transmission than this counts as metal or glass, as in the bundle
MIRROR_ROUGHNESS = 0.1  # a metal below this is a mirror, likewise
GAUSSIAN = ("BECKMANN", "ASHIKHMIN_SHIRLEY")  # distributions. The second is close to the first.


def _ior(node: Sockets) -> Float:
    ior = dr.maximum(node.number("IOR"), LEAST_IOR)
    return dr.select(dr.abs(ior - 1) > IOR_GAP, ior, 1 + IOR_GAP)


def _anisotropy(node: Sockets, stretch: Float, turns: Float, normal: Vec3) -> Anisotropy:
    tangent = node.vector("Tangent")
    sine, cosine = dr.sincos(dr.two_pi * turns)
    across = tangent - normal * dr.dot(normal, tangent)
    return Anisotropy(stretch, unit(across * cosine + dr.cross(normal, across) * sine))


def _brushed(amount: Float) -> Float:
    return dr.rsqrt(1 - 0.9 * amount)


def _film(node: Sockets, s: Shading) -> ThinFilm:
    """Glass has it on the outside."""
    ior = dr.maximum(node.number("Thin Film IOR"), LEAST_IOR)
    if s.transmission is not None:
        ior = dr.select(s.backfacing & (s.transmission > MOSTLY), ior / s.ior, ior)
    return ThinFilm(node.number("Thin Film Thickness"), ior)


def _facets(node: Sockets, s: Shading) -> None:
    distribution = node.option("distribution")
    s.roughness = node.share("Roughness")
    s.multiscatter = mi.Float(float(distribution == "MULTI_GGX"))
    if distribution in GAUSSIAN:
        s.beckmann = mi.Bool(True)


def _beneath(
    method: str, share: Float, radius: Vec3, anisotropy: Float, ior: Float, alpha: Float
) -> Subsurface:
    skin = method == "RANDOM_WALK_SKIN"
    return Subsurface(
        share=dr.select(radius > 0, mi.Vector3f(share), 0),
        radius=dr.maximum(radius, 0),
        anisotropy=mi.Float(0) if method == "BURLEY" else dr.clip(anisotropy, 0, 0.9),
        ior=dr.clip(ior, 1.01, 3.8),
        alpha=mi.Float(1) if skin else alpha,
        skin=mi.Bool(skin),
        walked=mi.Bool(False),
    )


def _principled(node: Sockets, s: Shading) -> None:
    _facets(node, s)
    s.base_color = node.color("Base Color")
    s.metallic = node.share("Metallic")
    s.specular = dr.maximum(node.number("Specular IOR Level"), 0)
    s.transmission = node.share("Transmission Weight")
    s.ior = _ior(node)
    s.diffuse_roughness = node.share("Diffuse Roughness")
    s.specular_tint = node.color("Specular Tint")
    s.metal_edge = MetalEdge.tinted(dr.minimum(s.base_color, 1), dr.minimum(s.specular_tint, 1))
    stretch = _brushed(node.share("Anisotropic"))
    s.anisotropy = _anisotropy(node, stretch, node.number("Anisotropic Rotation"), s.normal)
    s.film = _film(node, s)

    coat = dr.maximum(node.number("Coat Weight"), 0)
    coat_normal = node.normal("Coat Normal")
    coat_ior = dr.maximum(node.number("Coat IOR"), 1)
    s.coat = Coat(
        coat, node.share("Coat Roughness"), coat_ior, node.color("Coat Tint"), coat, coat_normal, mi.Float(0)
    )
    sheen = dr.maximum(node.number("Sheen Weight"), 0) * node.color("Sheen Tint")
    s.sheen = Sheen(
        sheen, node.share("Sheen Roughness"), unit(dr.lerp(s.normal, coat_normal, dr.minimum(coat, 1)))
    )

    method = node.option("subsurface_method")
    radius = node.vector("Subsurface Radius") * node.number("Subsurface Scale")
    ior = (
        node.number("Subsurface IOR") if method == "RANDOM_WALK_SKIN" else ggx.specular_eta(s.ior, s.specular)
    )
    share, anisotropy = node.share("Subsurface Weight"), node.number("Subsurface Anisotropy")
    s.subsurface = _beneath(method, share, radius, anisotropy, ior, dr.square(s.roughness))


def _principled_lobes(node: Known) -> dict[str, bool]:
    tinted = not node.is_("Specular Tint", 1)
    return {
        GLASS: node.uses("Transmission Weight"),
        "diffuse_roughness": node.uses("Diffuse Roughness"),
        "specular_tint": tinted,
        "metal_edge": tinted and node.uses("Metallic"),
        "anisotropy": node.uses("Anisotropic"),
        "film": node.uses("Thin Film Thickness"),
        "coat": node.uses("Coat Weight"),
        "sheen": node.uses("Sheen Weight"),
        "subsurface": node.uses("Subsurface Weight") and node.uses("Subsurface Scale"),
    }


def _diffuse(node: Sockets, s: Shading) -> None:
    s.diffuse_roughness = node.share("Roughness")


def _glossy(node: Sockets, s: Shading) -> None:
    _facets(node, s)
    s.metallic = mi.Float(1)
    s.weight = dr.maximum(s.base_color, 1)
    s.metal_edge = MetalEdge(dr.minimum(s.base_color, 1), mi.Vector3f(0))
    amount = dr.clip(node.number("Anisotropy"), -0.99, 0.99)
    stretch = dr.select(amount < 0, dr.rcp(1 + amount), 1 - amount)
    s.anisotropy = _anisotropy(node, stretch, node.number("Rotation"), s.normal)


def _glossy_lobes(node: Known) -> dict[str, bool]:
    color = node.value("Color")
    return {
        "metal_edge": True,
        "anisotropy": node.uses("Anisotropy"),
        WEIGHT: color is None or max(color) > 1,
    }


def _metallic(node: Sockets, s: Shading) -> None:
    _facets(node, s)
    s.metallic = mi.Float(1)
    if node.option("fresnel_type") == "PHYSICAL_CONDUCTOR":
        s.conductor = Conductor(node.color("IOR"), node.color("Extinction"))
        s.base_color, s.metal_edge = s.conductor.facing(), s.conductor.edge()
    else:
        s.base_color = dr.minimum(node.color("Base Color"), 1)
        s.metal_edge = MetalEdge.tinted(s.base_color, dr.minimum(node.color("Edge Tint"), 1))
    s.anisotropy = _anisotropy(node, _brushed(node.share("Anisotropy")), node.number("Rotation"), s.normal)
    s.film = _film(node, s)


def _metallic_lobes(node: Known) -> dict[str, bool]:
    return {
        "metal_edge": True,
        "conductor": node.option("fresnel_type") == "PHYSICAL_CONDUCTOR",
        "anisotropy": node.uses("Anisotropy"),
        "film": node.uses("Thin Film Thickness"),
    }


def _glass(node: Sockets, s: Shading) -> None:
    """The Principled BSDF's glass tints only its refraction, and by the colour's root."""
    _facets(node, s)
    s.transmission = mi.Float(1)
    s.ior = _ior(node)
    s.glass_tint = GlassTint(
        s.base_color, s.base_color * dr.rsqrt(dr.clip(s.base_color, 1e-8, 1)), mi.Bool(True)
    )
    s.film = _film(node, s)


def _glass_lobes(node: Known) -> dict[str, bool]:
    return {GLASS: True, "glass_tint": True, "film": node.uses("Thin Film Thickness")}


def _refraction(node: Sockets, s: Shading) -> None:
    _glass(node, s)
    assert s.glass_tint
    s.glass_tint = GlassTint(mi.Vector3f(0), s.glass_tint.transmission, mi.Bool(False))


def _translucent(node: Sockets, s: Shading) -> None:
    s.translucent = Translucent(s.base_color)


def _sheen(node: Sockets, s: Shading) -> None:
    s.sheen = Sheen(s.base_color, node.share("Roughness"), s.normal) if _is_microfiber(node) else None
    s.velvet = None if _is_microfiber(node) else Velvet(s.base_color, node.share("Roughness"))


def _is_microfiber(node: Sockets | Known) -> bool:
    return node.option("distribution") != "ASHIKHMIN"


def _toon(node: Sockets, s: Shading) -> None:
    glossy = mi.Bool(node.option("component") == "GLOSSY")
    s.toon = Toon(s.base_color, node.share("Size"), node.share("Smooth"), glossy)


def _strand(node: Sockets, s: Shading) -> None:
    along, around = (dr.clip(node.number(name), 1e-3, 1) for name in ("RoughnessU", "RoughnessV"))
    transmits = mi.Bool(node.option("component") == "Transmission")
    s.strand = Strand(s.base_color, along, around, node.number("Offset"), transmits, node.fibre())


def _hair(node: Sockets, s: Shading) -> None:
    """Huang's model is drawn as Chiang's, with its one roughness both ways."""
    is_huang = node.option("model") == "HUANG"
    swing = 2 * node.number("Random") - 1
    roughness, radial = (
        node.number(name) * (1 + swing * node.number("Random Roughness"))
        for name in ("Roughness", "Roughness" if is_huang else "Radial Roughness")
    )
    if node.option("parametrization") == "ABSORPTION":
        absorption = node.color("Absorption Coefficient")
    elif node.option("parametrization") == "MELANIN":
        melanin = node.number("Melanin") * (1 + swing * node.share("Random Color"))
        absorption = hair.absorption_of_melanin(melanin, node.number("Melanin Redness"))
        absorption = dr.maximum(absorption + hair.absorption_of_color(node.color("Tint"), radial), 0)
    else:
        absorption = hair.absorption_of_color(s.base_color, radial)
    strengths = [dr.maximum(node.number(f"{term} lobe"), 0) if is_huang else 1 for term in ("R", "TT", "TRT")]
    s.base_color = hair.color_of_absorption(absorption, radial)
    s.hair = hair.Hair(
        absorption=absorption,
        variance=hair.longitudinal_variance(roughness),
        surface_variance=hair.longitudinal_variance(roughness * (1 if is_huang else 1 - node.share("Coat"))),
        scale=hair.azimuthal_scale(radial),
        tilt=node.number("Offset"),
        ior=_ior(node),
        strengths=mi.Vector3f(*strengths),
        tangent=node.fibre(),
    )


def _subsurface(node: Sockets, s: Shading) -> None:
    radius = node.vector("Radius") * node.number("Scale")
    inputs = node.number("Anisotropy"), node.number("IOR"), node.share("Roughness")
    s.subsurface = _beneath(node.option("falloff"), mi.Float(1), radius, *inputs)


@dataclass(frozen=True)
class _Closure:
    fill: Callable[[Sockets, Shading], None]  # changes a Lambertian lobe of the node's Color into the node
    lobes: Callable[[Known], dict[str, bool]]  # whether it needs each


CLOSURES = {
    "BSDF_PRINCIPLED": _Closure(_principled, _principled_lobes),
    "BSDF_DIFFUSE": _Closure(_diffuse, lambda node: {"diffuse_roughness": node.uses("Roughness")}),
    "BSDF_GLOSSY": _Closure(_glossy, _glossy_lobes),
    "BSDF_ANISOTROPIC": _Closure(_glossy, _glossy_lobes),
    "BSDF_METALLIC": _Closure(_metallic, _metallic_lobes),
    "BSDF_GLASS": _Closure(_glass, _glass_lobes),
    "BSDF_REFRACTION": _Closure(_refraction, _glass_lobes),
    "BSDF_TRANSLUCENT": _Closure(_translucent, lambda node: {"translucent": True, "bare": True}),
    "BSDF_SHEEN": _Closure(
        _sheen, lambda node: {"sheen" if _is_microfiber(node) else "velvet": True, "bare": True}
    ),
    "BSDF_TOON": _Closure(_toon, lambda node: {"toon": True, "bare": True}),
    "BSDF_HAIR": _Closure(_strand, lambda node: {"strand": True, "bare": True}),
    "BSDF_HAIR_PRINCIPLED": _Closure(_hair, lambda node: {"hair": True, "bare": True}),
    "SUBSURFACE_SCATTERING": _Closure(_subsurface, lambda node: {"subsurface": node.uses("Scale")}),
}


def lobes_of(kind: str, options: Mapping[str, str], constant: Constant) -> frozenset[str]:
    node = Known(kind, options, constant)
    needs = CLOSURES[kind].lobes(node) | {ANY_IOR: True, "beckmann": node.option("distribution") in GAUSSIAN}
    return frozenset(name for name, needed in needs.items() if needed)


def needs_tangent(kind: str, lobes: frozenset[str]) -> bool:
    """Whether a node with those lobes reads its Tangent, which for hair runs from the root to the tip."""
    return bool(lobes & {"anisotropy", "hair", "strand"})


def is_mirror_or_glass(kind: str, options: Mapping[str, str], constant: Constant) -> bool:
    """Whether its look is made of the things around it."""
    node = Known(kind, options, constant)
    if kind == "BSDF_PRINCIPLED":
        metal, glass = (
            (node.value(name) or (0,))[0] > MOSTLY for name in ("Metallic", "Transmission Weight")
        )
    else:
        metal, glass = (
            "metal_edge" in lobes_of(kind, options, constant),
            GLASS in lobes_of(kind, options, constant),
        )
    return glass or (metal and (node.value("Roughness") or (1,))[0] < MIRROR_ROUGHNESS)


def closure(
    kind: str, inputs: Mapping[str, Any], options: Mapping[str, str], base: Shading, lobes: frozenset[str]
) -> Shading:
    """`inputs` are by socket identifier, in world space. `base` gives the point, and `lobes` the result's fields."""
    node = Sockets(
        kind, options, inputs, base.normal if base.unmapped_normal is None else base.unmapped_normal
    )
    s = base.opaque(node.color("Color"), mi.Float(1), mi.Float(0))
    s.specular, s.ior, s.multiscatter = mi.Float(0), mi.Float(1.5), mi.Float(0)
    s.normal = node.normal("Normal")
    CLOSURES[kind].fill(node, s)
    if kind != "BSDF_PRINCIPLED" and s.lobes():
        s.bare = mi.Bool(True)
    return s.only(lobes | ({GLASS} if base.transmission is not None else set()))


def emission_dimming(
    inputs: Mapping[str, Any], base: Shading, view: Vec3, tables: Float, lobes: frozenset[str]
) -> Vec3:
    """What a Principled BSDF's sheen and coat leave of its emission."""
    s = closure("BSDF_PRINCIPLED", inputs, {}, base, lobes & {"sheen", "coat"})
    return Layers(s, Incidence(view, s.normal, s.normal, s.face_normal, tables)).below
