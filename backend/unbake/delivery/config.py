"""The weights of taking fine detail from the photos. Pixels are those that the fit worked at."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeritConfig:
    """How well each place of a photo serves for fine detail."""

    enough_kept: float = (
        0.8  # of the contrast of photos that were not reduced: a fit with this much needs no more
    )
    region: float = 0.01  # of a photo's longer side: the blur of its merit, which keeps its regions whole
    quality_power: float = 0.25  # on a pixel's weight in the albedo solve, against 1 on its resolution
    border: float = 0.05  # of each side, over which the merit falls
    agreement: tuple[float, float] = (
        0.05,
        0.25,
    )  # with the others: a photo gives nothing below, and all above
    window: float = 1.5  # pixels over which a photo's contrast is compared with its light's
    lit: tuple[float, float] = (
        0.4,
        0.8,
    )  # the light's share of it: all detail is taken below, and none above
    least_edge: float = 0.05  # ln: the light's weaker contrast leaves no trace
    dark: float = 0.01  # of a photo's mean, and as a base colour: below this, contrast is noise


@dataclass(frozen=True)
class DetailConfig:
    merit: MeritConfig = MeritConfig()
    band: float = 1.5  # pixels: what a blur of this keeps comes from the fit, and the rest from one photo
    dark: float = 0.01  # of a photo's mean: contrast below this is noise
    advantage: float = 1.1  # by which a photo must beat the best so far, so that its regions are large
    grazing: float = 0.15  # the cosine of a view below which a photo gives nothing ...
    frontal: float = 0.5  # ... and from which a face's own tilt no longer counts against it
    finest_share: float = 0.25  # of the surface may have finer photos than the automatic size holds
    rounding: float = 0.9  # a side is shrunk by this before it is rounded up to a power of two
    largest_automatic: int = 8192  # texels a side; more is slow to view on a laptop
    automatic_texels: int = 1 << 27  # in all base colours, likewise


DEFAULTS = DetailConfig()
