"""What a scene is made from. Plain data, so that its text identifies it."""

from dataclasses import dataclass

from .finishes import Color
from .solids import Point, Solid


@dataclass(frozen=True)
class Beam:
    """Light from one direction."""

    azimuth: float  # degrees from +X towards +Y
    elevation: float  # degrees
    width: float  # degrees
    color: Color  # a sun's irradiance, or the peak radiance of a glow in the sky


@dataclass(frozen=True)
class Sky:
    zenith: Color  # radiance, as are the next two
    horizon: Color
    ground: Color
    clouds: float = 0.15  # standard deviation of the log of radiance
    glows: tuple[Beam, ...] = ()


@dataclass(frozen=True)
class Phone:
    """How a camera departs from a linear one."""

    vignetting: float  # share of the light that is lost in the corners
    gamma: float  # the encoding's exponent is one over this
    contrast: float  # share of a smoothstep in the encoded values
    shoulder: float  # 0 clips hard; more rolls highlights off before they clip
    saturation: float  # 1 leaves colours alone
    exif: bool  # whether the files say how they were exposed
    balance_drift: float = 0.05  # standard deviation of the log of red and blue gain between photos
    noise: float = 0.012  # standard deviation of shot noise at white, in linear units
    quality: int = 90  # of the JPEG


@dataclass(frozen=True)
class Recipe:
    seed: int
    shell: list[Solid]  # walls, floor, ceiling or ground
    things: list[Solid]
    bounds: tuple[Point, Point]  # of what a scan covers; indoors, the room
    phone: Phone
    orbit: float = 0.0  # metres from the middle at which cameras circle; 0 walks about indoors
    sky: Sky | None = None
    sun: Beam | None = None
    hidden: Point | None = None  # a place that the photos avoid
    glimpses: int = 0  # photos that do show it, near their edge
    masked: bool = False  # whether the photos have alpha instead of a background

    @property
    def solids(self) -> list[Solid]:
        return self.shell + self.things
