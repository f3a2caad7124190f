"""The weights of all that follows the fit: the albedo solve, the lamps' outlines, and the run's doubts."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReliefConfig:
    """Fine shading is divided out only as far as a photo bears it out."""

    reach: float = 0.025  # of a photo's longer side: the radius within which shading counts as fine
    contrast: float = 0.2  # ln: stronger shading than this is always believed
    noise: float = 0.03  # ln: of a photo
    black: float = 0.01  # an albedo: darker ones differ by their noise
    enough: float = 0.8  # a photo that shows this share of it bears it all out, as a lens blurs the rest


@dataclass(frozen=True)
class AlbedoSolveConfig:
    relief: ReliefConfig = ReliefConfig()
    time_share: float = 0.4  # of the run
    samples: int = 32  # paths a pixel, when the clock is ignored
    most_samples: int = 256  # and when it is not, at most ...
    fewest_samples: int = 2  # ... and at least
    converged_samples: int = 64  # at most, after a descent that stopped early
    hurried_samples: int = 4  # once the user has asked to stop, and the fewest for the first photo
    most_first_samples: int = 64  # for the first photo, which measures the speed
    first_paths_a_second: int = 200_000  # a cautious guess at that
    held_out_rounds: int = 2  # of the solve that the report tests
    rounds: int = 3  # of the last solve; the later ones undo the pixel filter
    smoothing: float = 0.6  # the pixels of evidence with which a texel outweighs its coarser neighbourhood
    # A passer-by pulls the mean away from all the photos, so a strict first round would reject the right ones too.
    leniencies: tuple[float, ...] = (6.0, 4.5, 3.0, 1.0)  # a round's factor on the next two
    outlier_blur: float = 1 / 200  # of a photo's width, so that missing detail is not taken for a passer-by
    outlier: float = 3.0  # times the median error: the scale of the robust weight
    outlier_dark: float = 0.05  # an albedo, below which errors are no longer relative
    least_outlier: float = 0.08  # the relative error that is always believed
    quorum: float = 0.25  # where less than this share of the photos is believed, the others count again
    quorum_blur: float = 2.0  # texels over which that share is taken
    glint: float = 4.0  # in usual errors: a pixel this much too bright is a highlight that the fit missed
    least_glint: float = 0.02  # the relative excess that is always believed ...
    glint_by_leniency: float = 0.16  # ... and more, for each unit of leniency above 1
    metal_ratios: tuple[float, float] = (
        0.3,
        1.7,
    )  # by which a pixel of all metal may differ from the descent ...
    metal_tint: float = 1.2  # ... and one of its channels from the others
    gloss_doubt: float = 1.0  # the share by which gloss is uncertain, where it leaves the views far apart
    headroom: float = 2.0  # the most base colour, until the shading that the mesh does not explain is out
    footroom: float = 0.1  # how far below 0 one pixel's may be, so that noise on black averages out
    darkest: float = 0.03  # the base colour of charcoal; taking gloss off leaves no less
    ceiling: float = 0.93  # a clipped texel that needs a higher base colour than this takes its neighbours'
    clipped_weight: float = 0.01  # a lower bound is of use only where no photo has better
    edge_weight: float = 0.02  # of a pixel at an edge in depth
    near_edge_weight: float = 0.3  # of one beside that
    mixed_weight: float = 0.1  # of one that shows more than one part
    usual_albedo: float = 0.2  # a pixel weighs by the squared share of it that such a surface would give ...
    photo_noise: float = 0.02  # ... beside its gloss and this, times the typical radiance
    light_edge: float = 0.2  # the relative change of light among 3x3 pixels that halves the weight


@dataclass(frozen=True)
class ShadingConfig:
    """The shading that the mesh does not explain."""

    cells_an_anchor: tuple[int, ...] = (250, 40, 8)  # of each of its fields
    steps: int = 90  # of Adam
    rounds: int = 3  # each draws the pairs of alike cells again
    rate: float = 0.02  # ln a step
    noise: float = 0.08  # ln: between two cells of one material
    texture_noise: float = 0.3  # the share of a cell's fine contrast that its mean is uncertain by
    contrast: float = 0.8  # ln: cells that differ by more are different materials
    roughness: float = 0.3  # ln: so are those whose roughness differs by much more
    prior: float = 5.0  # against the mean squared logarithm of each field
    tint_prior: float = 4.0  # the same for its colour
    cells_a_sun_anchor: tuple[int, ...] = (30, 4)  # of the fields that scale the sun
    sun_noise: float = 0.4  # ln: between two cells across the edge of a shadow
    least_edge: float = 0.01  # the least weight of such a pair
    sun_prior: float = 0.004  # in such pairs, against the squared logarithm of a factor on the whole sun
    sun_part_prior: float = 0.3  # the same for each anchor ...
    doubtful_sun_part_prior: float = 0.01  # ... and with the solve's full doubt
    sun_tint_prior: float = 0.2  # the same for their colours
    sun_rate: float = 0.05  # ln a step


@dataclass(frozen=True)
class PaintConfig:
    """Plain paints. Distances between colours are in ln."""

    grain: float = 0.08  # the relative contrast between neighbouring pixels up to which a surface is plain
    plainest: float = 0.018  # the same, for the plainest quarter of a paint
    least_pixels: int = 400  # that must show a material
    samples: int = 8000  # of its texels, among which its paints are found ...
    tries: int = 200  # ... starting from this many
    shifts: int = 4  # of the mean, to the top of a peak
    most: int = 8  # paints in one material
    width: float = 0.07  # of a paint's peak
    least_share: float = 0.02  # of the material that a peak must hold
    least_apart: float = 0.25  # between two paints
    hue: float = 2.0  # how much more a difference in hue counts than one in brightness
    reach: float = 0.02  # of a photo's longer side: changes of the light within it make it uncertain
    by_gloss: float = 0.5  # the share of the gloss that is uncertain
    tolerance: float = 0.06  # of a texel from its paint, under even light ...
    doubtful_tolerance: float = 0.18  # ... and with the solve's full doubt
    by_uncertainty: float = 2.0  # times the light's, on top of that
    alone: float = 0.25  # and this, in a slot of one paint ...
    majority: float = 4.0  # ... which counts by this power of its share, as a narrow peak does
    most_tolerance: float = 0.5  # with all of these
    nearest: float = 3.0  # paints share a texel by this power of their likelihood, and hardly mix
    detail: float = 1.0  # texels: finer detail stays


@dataclass(frozen=True)
class EmissionConfig:
    glow: float = 1.5  # a lamp sends out this many times what a white surface would ...
    sunlit: float = 8.0  # (under an open sky this many times more, since it may be sunlit) ...
    brightness: float = 2.0  # ... and this many times the photos' typical radiance
    black: float = 2.5  # with this many times what white would send, a lamp is written as reflecting nothing
    faintest: float = 0.5  # hidden emission is written down to this share of what a white surface would send
    majority: float = 0.6  # with this share glowing, all of an object's material is one lamp
    smoothing: float = 1.5  # texels, of a lamp's outline
    least_pixels: float = 0.02  # on a texel, for the photos to speak for it
    photo_blur: float = 1.0  # texels, of what they say ...
    sparse_photo_blur: float = 3.0  # ... and where they have fewer pixels than that
    measured_alpha: float = 0.9  # above it a cell's radiance is the photos', and no lower bound
    seed_shining: float = 0.05  # the share of the cells around a texel that are lamps, for it to start one
    outline_level: float = 0.4  # of the brightest texels nearby: about halfway up the blur of the lens
    same_level: float = 0.15  # ln: a lamp goes on where the radiance differs by less than this ...
    same_facing: float = 0.9  # ... and the cosine between the normals is above this
    gap: float = 1 / 200  # of what the photos show: lamps that are nearer than this are one
    least_glow: float = 1.1  # times what white would send: a region that sends less as a whole is no lamp
    shining: float = 0.4  # a region is a lamp with this share of it in cells that are ...
    least_light: float = 0.02  # ... or if it gives this share of what the sky and all surfaces emit
    shown: float = 0.3  # the share of a region that photos must show, to vouch for it
    specks: float = 0.08  # the share of the light that the weakest of the other regions may take with them
    overexposed: float = 0.25  # the share of a texel's pixels that clip, for it to send more than they show
    evenness: float = 0.1  # of what the photos show: the radius within which that light is spread
    least_room: float = 0.1  # the overexposed share of a cell, in it or near, that takes half its light


@dataclass(frozen=True)
class RetakeConfig:
    """The render that sets the strength of emission which no photo measures."""

    least_light: float = 0.02  # the share of all light that such emission must give, to be worth a render
    blocks: int = 12  # of pixels, whose means are compared
    pixels_a_block: int = 1024  # so that the rare paths which find a lamp average out
    paths: int = 8  # a pixel
    bounces: int = 12  # as Cycles has by default
    side: int = 1024  # texels: larger textures are averaged down
    most_gain: float = 8.0  # the largest factor, up or down
    prior: float = 0.1  # the share of the light below which emission is left as it was solved


@dataclass(frozen=True)
class DoubtConfig:
    white: float = 0.985  # a base colour this high has met the ceiling
    most_white: float = 0.15  # the share of what the photos show that may have
    most_glowing: float = 0.25  # the share of it that may be lamps
    least_kept: float = 0.4  # the share of the solved light that must be written back
    near_ceiling: float = 0.5  # the share of the most emission that the model allows, above which ...
    most_at_ceiling: float = 0.25  # ... surfaces may give this share of the light
    most_tint: float = 6.0  # the largest ratio between two channels of the light, beyond the surfaces' own
    most_misfit: float = 0.25  # the median relative error that a fit may leave in a photo
    fewest_steps: int = 40  # of descent
    fewest_rounds: int = 3  # of the light solve
