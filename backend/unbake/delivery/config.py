"""The weights of taking fine detail from the photos. Pixels are those that the fit worked at."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeritConfig:
    """How well each place of a photo serves for fine detail."""

    region: float = 0.025  # of a photo's longer side: the blur of its merit, which keeps its regions whole
    outlier_blur: float = 0.01  # likewise: of its agreement with the other photos
    full_agreement: float = 0.5  # more adds no merit, since a soft photo agrees best with their mean
    outline: float = 1.5  # against places near a step in depth, which may show the surface on its other side
    facing_power: float = (
        4.0  # on the cosine of the view: at a slant, each error of the mesh bends the detail
    )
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
    )  # the light's share of it: a shadow's edge begins, and is certain
    least_edge: float = 0.05  # ln: the light's weaker contrast leaves no trace
    dark: float = 0.01  # of a photo's mean, and as a base colour: below this, contrast is noise


@dataclass(frozen=True)
class FlowConfig:
    """Bending a photo onto the fit. Its pixels are those of a level."""

    steps: tuple[int, ...] = (2, 1)  # by which each level is reduced
    least_side: int = 24  # pixels: a smaller level is skipped
    iterations: int = 3  # on each
    fine: float = 0.7  # pixels: the blur of the band that is matched ...
    coarse: float = 3.0  # ... and the one that is taken off it, with the light
    noise: float = 0.03  # ln: weaker contrast in that band counts for less
    window: float = 8.0  # pixels that move together
    outlier: float = 0.7  # in local contrasts: the difference that halves a pixel's weight
    stiffness: float = (
        0.04  # a squared slope, in local contrasts a pixel: flatter places follow the coarser level
    )
    believed: tuple[float, float] = (0.12, 0.35)  # pixels: less is noise, which would bend straight lines
    reach: float = 1.5  # pixels: the most that a level adds


@dataclass(frozen=True)
class DetailConfig:
    merit: MeritConfig = MeritConfig()
    flow: FlowConfig = FlowConfig()
    band: float = 2.0  # pixels: what a blur of this keeps comes from the fit, and the rest from one photo
    dark: float = 0.004  # of a photo's mean: contrast below this is noise
    most_gloss: float = 0.3  # of a pixel is taken off as specular; more would leave mostly noise
    shadow_reach: float = 2.5  # bands: within this, the light's two levels are looked for
    shadow_side: tuple[float, float] = (
        0.6,
        0.85,
    )  # of the step between them: a pixel counts for a side from here
    shadow_grain: float = 0.3  # of that step: detail of more contrast cannot be told from the edge
    shadow_edge: float = 0.18  # likewise, for the mean of a few pixels
    advantage: float = 1.2  # by which a photo must beat the best so far, so that its regions are large
    grazing: float = 0.15  # the cosine of a view below which a photo gives nothing ...
    frontal: float = 0.5  # ... and from which a face's own tilt no longer counts against it
    finest_share: float = 0.25  # of the surface may have finer photos than the automatic size holds
    rounding: float = 0.9  # a side is shrunk by this before it is rounded up to a power of two
    largest_automatic: int = 8192  # texels a side; more is slow to view on a laptop
    automatic_texels: int = 1 << 27  # in all base colours, likewise


DEFAULTS = DetailConfig()
