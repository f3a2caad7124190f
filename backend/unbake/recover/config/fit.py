"""The weights and schedules of gradient descent."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Group:
    """How one kind of unknown descends."""

    rate: float  # Adam's, at its peak
    begins: float = 0.0  # the progress at which it is released
    weight_decay: float = 0.0  # AdamW's, as the papers' methods use it
    epsilon: float = 0.05  # Adam's, in pixels of evidence, below which it moves slowly
    delay: float = 0.0  # in a pyramid, how much later each finer level is released


@dataclass(frozen=True)
class Schedule:
    """Of a fit that learns its cache. Materials come from coarse to fine, so that light explains all it can first."""

    color: Group = Group(0.08, begins=0.03)  # of a whole material
    roughness: Group = Group(0.08, begins=0.17)  # any earlier, it stands in for a colour that is too light
    metallic: Group = Group(0.08, begins=0.25)  # of a whole material, too
    textures: Group = Group(0.02, begins=0.15, weight_decay=0.15, epsilon=0.1, delay=0.05)  # their pyramids
    bumps: Group = Group(0.005, begins=0.3, weight_decay=1.0, epsilon=1.0)  # the normal map
    parts: Group = Group(0.06)  # the cache's constant for each
    features: Group = Group(0.03, weight_decay=0.08, epsilon=1.0)  # its hash grid
    decoder: Group = Group(0.002)  # the network, with `--decoder mlp`
    world: Group = Group(0.03, weight_decay=0.02)  # the logarithm of its radiance
    lamps: Group = Group(0.05)  # the logarithm of the found lamps' power
    field_features: Group = Group(0.03)  # MIRReS's material field
    field_network: Group = Group(0.005)  # and its decoder


FROZEN = Group(0.0)
# Under solved light everything starts near its answer, and priors take the place of weight decay. A normal map
# keeps it: a normal offset away from the light and a lighter colour fit equally well, and a long run would drift there.
UNDER_SOLVED_LIGHT = Schedule(
    color=FROZEN,
    roughness=FROZEN,
    metallic=FROZEN,
    textures=Group(0.04, epsilon=0.1),
    bumps=Group(0.005, begins=0.3, weight_decay=1.0, epsilon=1.0),
    parts=FROZEN,
    features=FROZEN,
    decoder=FROZEN,
    world=FROZEN,
    lamps=FROZEN,
)
# Cells are too large to show what a mirror holds, so its pixels go on to sharpen the sky.
FOR_METAL = replace(
    UNDER_SOLVED_LIGHT,
    textures=Group(0.015, epsilon=0.01),
    bumps=Group(0.007, begins=0.3, epsilon=0.01),
    world=Group(0.02, epsilon=0.01),
)


@dataclass(frozen=True)
class FitObjective:
    """The weights of the terms, against half a pixel's squared relative error."""

    # The photos' on a learned cache; with less, the pixels that a lamp lights outvote its own.
    cache: float = 4.0
    radiosity: float = 1.0  # the rendering equation's, with `--radiosity`
    metal: float = 0.01  # metal must lower a pixel's error by this ...
    metal_by_error: float = 3.0  # ... and by this times the error that is left everywhere
    # Gaussian priors on each coefficient of a pyramid, in pixels of evidence against it:
    color_detail: float = 0.3  # base colour
    finish_detail: float = 20.0  # roughness and metallic
    sky_detail: float = 3.0  # the logarithm of the sky
    bump_detail: float = 100.0  # the normal map


@dataclass(frozen=True)
class MetalConfig:
    """For an object that is all metal. Its gradients are quiet, so its priors are weak."""

    schedule: Schedule = FOR_METAL
    objective: FitObjective = FitObjective(
        color_detail=0.1, finish_detail=0.5, sky_detail=0.3, bump_detail=0.5
    )
    batch: int = 16_384  # pixels a step
    bump_levels: int = 7  # a scan of a mirror has dents of every size
    sky_height: int = 64  # rows, of the prefiltered sky
    outlier: float = (
        0.22  # the error in the display's values, times its gamma, from which a pixel pulls no harder
    )
    # The paths' share in a pixel's estimate. With all of it, the sky grows where only the prefiltered one is seen.
    traced_share: float = 0.65
    exposure_pixels: int = 512  # of each photo, by which its exposure and white balance are matched ...
    exposure_paths: int = 8  # ... with this many for each
    first_blur: int = 2  # the level of the prefiltered sky that it starts from, without the solve's specks
    tilt: float = 0.03  # against the square of each pixel's normal offset
    blocked_tilt: float = (
        1.5  # the same where it then mirrors the object, which gives no derivative to lead back
    )
    polish_share: float = 0.25  # of the run, in place of the albedo solve's usual one
    roughest: float = 0.4  # at the start: the light solve takes dents for roughness
    one_alloy: float = 0.01  # against each pixel's ln of colour over the usual one
    too_bright: float = 0.02  # against its square where it is brighter: dirt and patina only darken a metal
    alloy_noise: float = 0.2  # ln: within which that is rounded off


@dataclass(frozen=True)
class FitConfig:
    metal: MetalConfig = MetalConfig()
    objective: FitObjective = FitObjective()
    learned_light: Schedule = Schedule()
    solved_light: Schedule = UNDER_SOLVED_LIGHT
    betas: tuple[float, float] = (0.8, 0.995)  # Adam's
    rays_a_pixel: int = 4  # each takes its residual from the others
    short_batch: int = 4096  # pixels a step, in a short run ...
    long_batch: int = 8192  # ... in a long one ...
    gpu_batch: int = 65_536  # ... and on a GPU
    long_run: float = 5.0  # minutes, from which a run is long
    fewest_batches: int = 16  # small photos get batches of this fraction of their pixels ...
    least_batch: int = 256  # ... but of at least this many
    warm_up: float = 0.03  # of the run, in which a learned cache is fitted alone
    decay_begins: float = 0.4  # the progress from which the learning rates fall
    final_rate: float = 0.03  # the share of them that is left at the end
    full_rate_steps: int = 600  # a longer run lowers the rates by the root of its length, as noise adds up
    coarsening: int = 4  # the textures are this much smaller along each side, if the albedo solve follows
    # Up to these texels it is half of that if a normal map is fitted, to which the albedo solve adds no detail.
    fine_texels: int = 1_200_000
    open_scene: float = 0.5  # the share of escaping rays above which a scene is one that gets a normal map
    # The first level of a normal map's pyramid that may change: coarser ones would only turn the light.
    coarsest_bumps: int = 4
    finest_bumps: int = 3  # under solved light, only this many of its levels change
    least_confidence: float = 0.7  # in a solved light, with which roughness and metallic descend too
    denoiser_reach: float = 0.02  # of the size of what the photos show


def for_metal(config: FitConfig) -> FitConfig:
    metal = config.metal
    return replace(
        config,
        objective=metal.objective,
        solved_light=metal.schedule,
        finest_bumps=metal.bump_levels,
        short_batch=metal.batch,
        long_batch=metal.batch,
    )
