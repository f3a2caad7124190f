"""The light solve's sizes, schedule and weights."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class CellConfig:
    pixels: int = 1_200_000  # the most that are sorted into cells
    pixels_a_cell: int = 48  # the fewest on average; small photos get fewer cells
    cells_a_minute: int = 2000  # of the run's time
    fewest_cells: int = 800  # that a short run aims for
    most_cells: int = 6000  # that a long run aims for; quiet rays matter more than small cells
    refinement: int = 5  # times as many cells hold the cache once the light is solved
    finest: float = 1 / 320  # the smallest voxel, as a share of what the photos show
    bounces: int = 3  # that are followed from the pixels, to find the surfaces that no photo shows
    bounce_share: float = 0.5  # rays in the first bounce for each pixel; each further one has half as many
    brightest_weight: float = 6.0  # bright pixels count up to this many times, so that lamps get small cells
    enough_pixels: int = 8  # with this many, a cell's radiance is the photos' alone
    clipped_neighbours: int = 48  # the known cells from which a clipped one's albedo is guessed ...
    lighter: float = 1.0  # ... each weighted by this power of its own
    newest_guess: float = 0.6  # the weight of a round's guesses against the earlier ones
    missed_light: float = 0.03  # the weight of one that is too dark to clip there
    specular_albedo: float = 0.06  # the share of its light that a dielectric reflects as gloss, in all
    most_glare: float = 0.7  # the largest share of a cell's photographed radiance that is taken for glare
    edge_step: float = 2.5  # pixels' footprints: a larger step in depth between neighbours is an edge


@dataclass(frozen=True)
class TransportConfig:
    diffuse_rays: int = 320  # for each cell, in each round
    glossy_rays: int = 144  # for each sighting
    newest: float = 0.5  # the share of their weight that the newest rays have in a product's level
    refined_rays: int = 96  # for each cell of the finer cache
    hidden_bounces: int = 3  # through which a cell's share of the light is followed
    levelling: int = 10  # steps, after which that level is taken again
    lamp_rays: int = 16  # for each lamp and cell
    sightings_a_cell: int = 4  # on average: those whose gloss is traced
    foci: int = 24  # of the guide
    focus_rays: int = 32  # for each cell, to place them
    focus_samples: int = 12_000  # of those rays, drawn by the light that they bring
    focus_contrast: float = 2.0  # a ray draws a focus by how far it outshines this times its cell's mean
    guide_share: tuple[float, float] = (0.05, 0.6)  # the least and most of the rays
    sky_share: tuple[float, float] = (0.02, 0.55)  # the same, of the rays that the guide leaves
    voting_voxels: int = 40  # along the scene, in which escaping rays vote for the openings


@dataclass(frozen=True)
class LikenessConfig:
    candidates: int = 24  # partners that are tried for each cell
    pairs: int = 8  # of those, that are kept for each cell on average
    reach: tuple[float, float] = (0.01, 0.25)  # the least and most distance, of what the photos show
    first_chroma: float = 0.3  # ln: the spread of one material's colour ratios, at first ...
    last_chroma: float = 0.1  # ... and once the light has settled
    patch: int = 10  # cells, over which a scan's bumps average out
    turn: float = 4.0  # cells: the distance that a unit of difference in normals adds, in choosing those
    flatness: float = 8.0  # each counts by this power of the cosine between the normals
    near: float = 0.1  # of what the photos show: cells on one plane are loosely alike within this
    loose: float = 0.25  # how much looks count beside that
    texture: float = 0.5  # ln: the spread of its fine contrast
    plainest: float = 0.02  # relative contrast below which all surfaces are equally plain
    other_material: float = 0.05  # the likeness of cells in different material slots


@dataclass(frozen=True)
class LightObjective:
    """The weights of the terms, by name. Relative errors pass through ln(1 + (e / noise)²)."""

    views: float = 1.0  # one albedo explains all sightings of a cell
    view_noise: float = 0.025  # relative: by which good photos of a cell differ anyway
    usual_error: float = 0.3  # the median squared error over its variance; photos with more get a wider noise
    likeness: float = 0.4  # cells that look alike have one albedo ...
    patch_likeness: float = 0.25  # ... and so have the patches around them
    daylight: float = 2.0  # the same for looser matches, times the sky's share of the light
    daylight_noise: float = 0.3  # ln: between two of those
    first_likeness_noise: float = 0.3  # relative: between two cells of one material, at the start ...
    last_likeness_noise: float = 0.07  # ... and narrowed, once the light has settled
    texture_noise: float = 0.3  # the share of a cell's fine contrast that its mean is uncertain by
    overexposed: float = 1.0  # a clipped cell is like those around it
    possible: float = 5.0  # albedo lies between 0 and `whitest`
    whitest: float = 0.98  # the highest albedo of a real surface
    white_noise: float = 1.1  # a cell may seem this much whiter, or hidden light would be invented for noise
    lamp_excess: float = 0.25  # ln: beyond this much more, a cell is as likely a lamp
    plausible: float = 0.01  # the mean albedo is near `usual_albedo`, and grey
    usual_albedo: float = 0.4  # also the first guess for each cell
    emitters: float = 1.5  # few surfaces glow
    first_emitters: float = 0.05  # the share of that cost at the start
    outdoor_lamps: float = 10.0  # how much more it is where the sky gives all the light
    clipped_lamps: float = 0.6  # the share of that cost which is spared where the photos clip to white
    power: float = 0.02  # little light is emitted at all
    sparse_emission: float = 4e-6  # against each term of its logarithm, so that neighbours emit alike
    usual_roughness: float = 0.001  # roughness is near the one that the solve starts from
    smooth_sky: float = 5e-4  # against each term of its logarithm, so that few are not 0
    even_windows: float = 3e-4  # the same for the outdoors, as windows send it in
    bright_sky: float = 0.03  # or a blinding sky would light a scan through its pinholes
    usual_sky: float = 20.0  # times the photos' typical radiance: a mean sky up to this is free
    suns: float = 5e-4  # against the logarithm of each lobe's power, so that those without a use go out
    even_tint: float = 3.0  # how much more than a change of brightness a change of colour costs, in both
    ceiling: float = 0.01  # no source is stronger than `LightConfig.brightest`
    neutral: float = 0.01  # light is white
    steady_flash: float = 0.01  # a flash is white, and much the same in all photos
    backdrop: float = 1.0  # the sky is as the photos show it
    surroundings: float = 0.3  # and about as they show it around a masked subject
    glowing: float = 2.0  # a cell with a higher albedo is a lamp, and says nothing about materials


@dataclass(frozen=True)
class GlossConfig:
    levels: tuple[float, ...] = (0.1, 0.2, 0.32, 0.46, 0.65, 0.9)  # the roughnesses that are tried
    rays: int = 48  # for each sighting and level
    first: float = 0.5  # the roughness that the solve starts from, and returns to without evidence
    pull: float = 0.006  # towards that, for a squared difference of 1, against a sighting's mean error
    groups_by_looks: int = 12  # of cells, whose roughness descent refines together ...
    groups_by_place: int = 80  # ... and smaller ones, by looks and place
    most_change: float = 0.4  # ln: of roughness in one round of that
    rate: float = 0.01  # ln a step
    kinds: int = 24  # of cells that look alike, wherever they are ...
    kinship: float = 1.0  # ... whose evidence counts this much beside that of the cells around
    sharing_rounds: int = 8  # in which alike cells pool their evidence
    brightness: float = 0.25  # ln: how far two cells' albedos may differ and still share it
    prior_sightings: float = 8.0  # without any loss, added so that a cell with few has little to say
    metal_share: float = 0.75  # metal must leave less than this share of paint's loss ...
    metal_cost: float = 0.2  # ... by this much
    trial_rounds: int = 3  # at most, for which an object is solved both as paint and as all metal ...
    least_sky: float = 0.5  # ... if the sky gives this share of its light,
    least_misfit: float = 1.2  # and paint leaves this times the variance of a good fit
    trial_margin: float = 1.02  # a start with more than this times the least loss is given up
    metal_rounds: int = 5  # that all metal gets: cells learn no more of it, and its pixels need the time
    metal: bool = True  # whether any cell may be metal
    matte: bool = False  # whether the photos have no gloss at all, like the views of a baked texture


@dataclass(frozen=True)
class SunConfig:
    """The search for a sun."""

    tries: int = 320  # directions, all over the sphere
    fine_tries: int = 48  # more of them, around the best ...
    fine_angle: float = 0.2  # ... within this many radians
    ratios: tuple[float, ...] = (1.5, 4.0, 10.0)  # of its light to the usual light, that are tried
    rays: int = 4  # for each cell and direction
    width: float = 0.05  # radians: the diameter of the suns that are tried
    widest: float = 0.3  # steradians: a sun is brighter than all of the sky's power spread over this
    least_sky: float = 0.01  # where the sky has a smaller share of the light, there is no search


@dataclass(frozen=True)
class ChangingConfig:
    """Where the light changes between photos, each cell has a row of the transport for each state."""

    rows: int = 90_000  # that the cells are chosen for
    most_cells: int = 3000
    rays_a_minute: int = 1_750_000  # of all rows in each round, for each minute of the run ...
    ray_limits: tuple[int, int] = (1_500_000, 7_000_000)  # ... within these
    fewest_rays: int = 8  # for each row
    sightings: int = 24_000  # whose gloss is traced
    rounds: int = 18  # the sky settles more slowly than a fixed one
    gloss_rounds: tuple[int, ...] = (1, 4, 7, 10, 14)
    sun_rounds: tuple[int, ...] = (5, 6, 9, 12)
    smooth_sky: float = 2e-4  # the photos say more about the sky, so its prior may say less
    least_sky_share: float = 0.3  # of the rays: with so few for each row, the sky must be aimed at
    first_flash: float = 1.0  # the radiance of white that faces it, over the photos' typical one
    metering_rate: float = 0.1  # how much slower one photo's flash changes than that of all


@dataclass(frozen=True)
class LightConfig:
    cells: CellConfig = CellConfig()
    transport: TransportConfig = TransportConfig()
    likeness: LikenessConfig = LikenessConfig()
    objective: LightObjective = LightObjective()
    sun: SunConfig = SunConfig()
    gloss: GlossConfig = GlossConfig()
    changing: ChangingConfig = ChangingConfig()
    rounds: int = 10  # each traces new rays, aimed at the light as it then is
    steps: int = 40  # of Adam, in each round
    gloss_rounds: tuple[int, ...] = (1, 4, 7)  # after which roughness and metal are chosen again
    camera_rounds: tuple[int, ...] = (0, 3, 7)  # after which the cameras are fitted again, knowing the gloss
    first_rate: float = 0.08  # ln a step, at the start ...
    last_rate: float = 0.02  # ... and at the end
    decay_begins: float = 0.5  # the progress from which it falls
    exposure_rate: float = 0.003  # ln a step, of each photo's gain
    betas: tuple[float, float] = (0.8, 0.98)  # Adam's
    settled: float = 0.7  # the progress by which likeness has narrowed fully
    gradient_memory: float = 0.9  # the share of the sky's gradient that a step keeps, for placing a new sun
    sky_height: int = 64  # texels
    first_sky: float = 2.0  # times the photos' typical radiance
    suns: int = 6  # lobes of the sky
    first_sun: float = 1.0  # the same, times a steradian, of each
    first_sharpness: float = 10.0  # of each: one over its variance in radians squared
    search_rounds: tuple[int, ...] = (1, 4)  # before which a sun is searched for
    sun_rounds: tuple[int, ...] = (5, 6)  # before which the weakest lobe tries another place
    new_sun: float = 0.3  # its power there, times the radiance of a usual white surface
    emission_unit: float = 0.5  # times the typical radiance: emission changes by steps below, factors above
    fixture_voxels: int = 6  # along the scene: the clipped cells in one are taken for one lamp or window
    first_clipped: float = 2.0  # times the typical radiance, of what a clipped surface emits
    brightest: float = 1e5  # the same: no source can exceed it
    time_share: float = 0.45  # of the run: a slow machine skips rounds rather than take more


def draft_of(config: LightConfig) -> LightConfig:
    """For a first picture within a second or two."""
    cells = replace(config.cells, pixels=120_000, fewest_cells=1500, refinement=1)
    transport = replace(config.transport, diffuse_rays=96, glossy_rays=32, focus_samples=3000)
    return replace(config, cells=cells, transport=transport, steps=20, gloss_rounds=(), camera_rounds=())
