"""Setting a recovery up: the scene with unknown materials, and the fit that will find them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from unbake_kernels.core.arrays import upload
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.scene import Scene

from ..device import torch_device
from ..formats.bundle import NO_TEXTURE, Bundle, Input, Lamp, Material
from ..formats.errors import UnbakeError
from ..formats.settings import RecoverSettings
from ..formats.shader import CONSTANT
from ..layout.plan import Layout
from ..layout.texels import locate_texels
from ..photos.loading import Photos
from ..photos.ray_queries import SceneStatistics
from ..scene import lit_scene, materials_of
from ..triangles import Triangles
from .columns import ROUGHNESS
from .config import DEFAULTS, RecoveryConfig
from .config.fit import for_metal
from .fill import pad_tiles
from .light.sky import HEIGHT
from .light.surface import SolvedSurface
from .methods.estimator import Estimator
from .methods.field import MaterialField, texel_pairs
from .methods.fit import Fit
from .methods.metal import MetalFit, blurred
from .methods.model import DETAIL, Model, Solved, Start
from .methods.recipes import Recipe, recipe_for

TEXELS_AN_ENTRY = 16  # of a level of the cache's hash grid
ENTRY_BITS = (12, 17)  # the least and most base-2 logarithm of a level's entries
ENTRIES_A_PATCH = 4  # of a level, for each patch of surface that light sampling can aim at
FIRST_WORLD = 2  # times the typical radiance: under it, a grey of 0.5 looks like the photos
FULLY_OPEN = 0.25  # the share of escaping rays from which the world starts at all of that
CLOSED_WORLD = 0.01  # the share of it that a closed scene starts with
WORLD_BESIDE_LAMPS = 0.5  # the share of it that is left where lamps were found
FIRST_EMISSION = 0.3  # times the typical radiance, where the grid is emission and no cache
FIRST_ALPHA = 0.5  # neither branch of the blend is preferred


@dataclass(frozen=True)
class Problem:
    bundle: Bundle
    triangles: Triangles
    layout: Layout
    fit: Fit
    surface: SolvedSurface | None = None  # where the light was solved


def is_fitted(material: Material, settings: RecoverSettings) -> bool:
    """Mirrors and glass stay as they are, and so do the emitters of a known light."""
    return not material.is_mirror_or_glass() and (settings.lighting != "known" or material.emission.is_zero())


def kept_of(material: Material) -> Material:
    """What a recovered material keeps of its source: the cutout and the normal map."""
    kept = Material(material.name, graph=material.kept)
    return replace(
        kept, alpha=material.alpha, normal=material.normal, normal_strength=material.normal_strength
    )


def only_used(materials: list[Material], indices: np.ndarray) -> list[Material]:
    """An unused material must cost no texture lookup and no graph."""
    used = set(np.unique(indices).tolist())
    return [material if i in used else Material(material.name) for i, material in enumerate(materials)]


def _keeps_relief(material: Material) -> bool:
    shaders = [node for node in material.kept.nodes if node.kind == "PLAIN"] if material.kept else []
    linked = any(one.name == "Normal" and one.node != CONSTANT for node in shaders for one in node.inputs)
    return linked or material.normal.texture != NO_TEXTURE


def _capacity(layout: Layout) -> int:
    """Entries in a level of the cache. The texels say how much the photos show, and every entry costs each step."""
    return 1 << int(np.clip(np.log2((layout.sides**2).sum() / TEXELS_AN_ENTRY), *ENTRY_BITS))


def _scene(
    bundle: Bundle,
    triangles: Triangles,
    layout: Layout,
    settings: RecoverSettings,
    cached: bool,
    geometry: Geometry,
    matte: bool,
) -> Scene:
    """Each tile gets a material of its own."""
    sources = [bundle.materials[tile.material] for tile in layout.tiles]
    materials = bundle.materials + list(map(kept_of, sources))
    if matte:
        materials = [replace(material, specular=Input((0.0,))) for material in materials]
    if settings.lighting != "known":
        materials = [replace(material, emission=Input((0.0, 0.0, 0.0))) for material in materials]
    tile = layout.tile_of(bundle, triangles)
    indices = np.where(tile >= 0, tile + len(bundle.materials), triangles.materials)
    tiles = [-1] * len(bundle.materials) + list(range(len(sources)))
    table = materials_of(bundle, triangles, only_used(materials, indices), tiles)
    geometry.relabel(indices, triangles.from_sources(layout.uv))
    if settings.lighting != "known":
        patches = (
            Patches.build(triangles.areas, _capacity(layout) // ENTRIES_A_PATCH)
            if settings.emitter_sampling and cached
            else None
        )
        return Scene(geometry, table, None, patches, None, upload(np.zeros(4)))
    scene = lit_scene(bundle, triangles, geometry, table)
    if not (scene.lamps or scene.patches or scene.environment):
        raise UnbakeError(
            "The lighting is set to known, but the scene has no light. Add it, or choose unknown."
        )
    return scene


def _start(
    layout: Layout, photos: Photos, openness: float, recipe: Recipe, has_lamps: bool, solved: Solved | None
) -> Start:
    """An open scene starts under the sky that would make grey look like the photos; a closed one in the dark."""
    world = FIRST_WORLD * photos.typical * float(np.clip(openness / FULLY_OPEN, CLOSED_WORLD, 1))
    radiance = photos.typical * (FIRST_EMISSION if recipe.additive else 1)
    return Start(
        _capacity(layout), radiance, world * (WORLD_BESIDE_LAMPS if has_lamps else 1), FIRST_ALPHA, solved
    )


def set_up(
    bundle: Bundle,
    triangles: Triangles,
    layout: Layout,
    photos: Photos,
    statistics: SceneStatistics,
    settings: RecoverSettings,
    lamps: Sequence[Lamp] = (),
    surface: SolvedSurface | None = None,
    geometry: Geometry | None = None,
    over_normal_maps: bool = False,
    config: RecoveryConfig = DEFAULTS,
    coarsening: int | None = None,
) -> Problem:
    """`geometry` is of these triangles, and gets the layout's materials. `coarsening` is that of an earlier run."""
    recipe = recipe_for(settings, statistics.openness > config.fit.open_scene, bundle)
    small = recipe.normal_map and (layout.sides**2).sum() <= config.fit.fine_texels
    sides = layout.sides // (coarsening or (config.fit.coarsening // (1 + small) if settings.polish else 1))
    texels = locate_texels(bundle, triangles, layout, sides) if recipe.field or recipe.smoothness else None
    # The prefiltered sky knows of no flash.
    mirrors = surface and surface.solution.alloy is not None and settings.lighting != "flash"
    config = replace(config, fit=for_metal(config.fit)) if mirrors else config
    solved = None
    if surface and texels:
        solution = surface.solution
        first = surface.locate(texels).materials()
        confidence = solution.sky_share * (1 - solution.doubt)
        worlds = torch.stack(solution.worlds)
        if mirrors:
            first[:, ROUGHNESS].clamp_(max=config.fit.metal.roughest)
            worlds = blurred(worlds, config.fit.metal)
        solved = Solved(worlds, pad_tiles(first, texels.covered, sides), confidence, solution.alloy)
    start = _start(layout, photos, statistics.openness, recipe, bool(lamps), solved)
    start = replace(start, metal=settings.metal)
    if settings.method == "mirres":
        start = replace(start, world_height=HEIGHT)
    if recipe.normal_map:
        plain = [not _keeps_relief(bundle.materials[tile.material]) for tile in layout.tiles]
        start = replace(start, bumpy=tuple(flat or over_normal_maps for flat in plain))
    generator = torch.Generator().manual_seed(settings.seed)
    field = MaterialField(texels, sides, len(DETAIL), generator) if texels and recipe.field else None
    materials = [tile.material for tile in layout.tiles]
    parts = int(triangles.parts.max()) + 1
    model = Model(sides, materials, parts, start, generator, field, config.fit).to(torch_device())
    cached = recipe.uses_cache and not surface
    estimator = Estimator(
        _scene(
            bundle,
            triangles,
            layout,
            settings,
            cached,
            geometry or triangles.geometry(),
            config.light.gloss.matte,
        ),
        recipe,
        sides,
        statistics.extent,
        known_light=settings.lighting == "known",
        mlp=settings.decoder == "mlp" and not surface,
        backdrop=photos.backdrop,
        lamps=lamps,
    )
    if surface:
        estimator.use_solution(surface.solution)
    pairs = texel_pairs(texels).to(torch_device()) if texels else None
    fit = (MetalFit if mirrors else Fit)(
        model, estimator, photos, settings, statistics.openness, pairs, config
    )
    return Problem(bundle, triangles, layout, fit, surface)
