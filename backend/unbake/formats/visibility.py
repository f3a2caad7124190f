"""Which rays meet a thing, and whose light it takes part in."""

from dataclasses import dataclass

# Kinds of ray, as bits. The kernels' `RayKind` begins with the same.
CAMERA = 1
DIFFUSE = 2
GLOSSY = 4
TRANSMISSION = 8
SCATTER = 16
SHADOW = 32
ALL_RAYS = 63
UNLIMITED = 254  # bounces of one kind: the most that the kernels count
MOST_LINKS = 31  # collections for light and shadow linking together


@dataclass(frozen=True)
class Linking:
    """Of something that shines: the collections, by name, that say what it lights and what shades it."""

    receivers: str = ""
    blockers: str = ""


@dataclass(frozen=True)
class Visibility:
    """Of an instance."""

    rays: int = ALL_RAYS
    holdout: bool = False
    shadow_catcher: bool = False
    excluded_by: tuple[str, ...] = ()  # the linking collections whose light it neither takes nor blocks
    linking: Linking = Linking()  # of its own emission


@dataclass(frozen=True)
class PathLimits:
    """Cycles' Light Paths settings, besides the total of bounces. The defaults limit nothing."""

    diffuse: int = UNLIMITED  # bounces
    glossy: int = UNLIMITED
    transmission: int = UNLIMITED
    volume: int = UNLIMITED
    transparent: int = UNLIMITED
    clamp_direct: float = 0.0  # the most radiance, as a mean of RGB, that one sample brings; 0 is any
    clamp_indirect: float = 0.0
    filter_glossy: float = 0.0
    reflective_caustics: bool = True
    refractive_caustics: bool = True
    light_tree: bool = (
        True  # without it Cycles also samples lights behind a surface, which steep bumps can take
    )
