"""From a bundle and its triangles to the scene that the kernels trace."""

import math
from collections.abc import Sequence
from dataclasses import replace

import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import upload
from unbake_kernels.lights.environment import Environment, Skies, solid_angles
from unbake_kernels.lights.lamps import Lamps
from unbake_kernels.lights.patches import Patches
from unbake_kernels.lights.tints import mean_tints
from unbake_kernels.scene.attributes import Sources
from unbake_kernels.scene.camera import View
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.graphs import Setting
from unbake_kernels.scene.limits import Limits
from unbake_kernels.scene.materials import Materials
from unbake_kernels.scene.objects import Objects
from unbake_kernels.scene.scene import LightKind, Scene
from unbake_kernels.scene.textures import Textures

from .formats.bundle import NO_TEXTURE, Bundle, Camera, Film, Material
from .formats.color import linear_from_srgb
from .formats.limits import check_image
from .formats.visibility import CAMERA, MOST_LINKS, SHADOW, PathLimits, Visibility
from .graphs import check_graphs, mean_emission
from .triangles import Triangles, mesh_starts

SHARE_BY_POWER = 0.6  # of light samples; the rest is divided evenly between the kinds of light that shine


def view_of(camera: Camera, film: Film, size: tuple[int, int]) -> View:
    check_image("The picture", *size)
    return _view(camera, film, size)


def _view(camera: Camera, film: Film, size: tuple[int, int]) -> View:
    window = camera.window(size[0] * film.pixel_aspect / size[1])
    matrix = np.reshape(camera.world_from_camera, (4, 4))
    lens = camera.orthographic, camera.clip, film.filter_sigma, camera.aperture, film.box_filter
    return View(matrix, window, size, *lens)


def light_shares(lamps: float, surfaces: float, world: float) -> np.ndarray:
    """How to divide light samples, given rough powers. Each kind that shines at all gets a fair part."""
    power = np.zeros(4)
    power[[LightKind.LAMP, LightKind.SURFACE, LightKind.WORLD]] = lamps, surfaces, world
    if not power.any():
        return power
    return SHARE_BY_POWER * power / power.sum() + (1 - SHARE_BY_POWER) * (power > 0) / (power > 0).sum()


def _mean_emission(material: Material, bundle: Bundle) -> float:
    emission = material.emission
    texel = float(emission.texture != NO_TEXTURE)
    if emission.texture >= 0:
        texture = bundle.textures[emission.texture]
        tiles = (pixels[..., :3].astype(np.float32) for pixels in texture.tiles().values())
        texel = float(np.mean([(linear_from_srgb(x) if texture.srgb else x).mean() for x in tiles]))
    return max(float(np.mean(emission.constant) + np.mean(emission.weights[:3]) * texel), 0)


def emission_by_triangle(bundle: Bundle, triangles: Triangles, scene: Scene) -> np.ndarray:
    emission = np.array([_mean_emission(material, bundle) for material in bundle.materials])[
        triangles.materials
    ]
    is_graph = np.array([material.graph is not None for material in bundle.materials])[triangles.materials]
    if len(chosen := np.flatnonzero(is_graph & (emission > 0))):
        emission[chosen] = mean_emission(scene.materials, scene.geometry, chosen, triangles.materials[chosen])
    return emission


def links_of(visibilities: Sequence[Visibility]) -> list[str]:
    """The linking collections that exclude anything."""
    return sorted({name for one in visibilities for name in one.excluded_by})[:MOST_LINKS]


def objects_of(bundle: Bundle, triangles: Triangles) -> Objects | None:
    parts = [bundle.instances[index] for index in triangles.part_instances]
    visibilities = [one.visibility for one in parts]
    hollow = [bundle.meshes[one.mesh].stands_for != "mesh" for one in parts]
    return Objects.build(visibilities, hollow, links_of(visibilities))


def materials_of(
    bundle: Bundle,
    triangles: Triangles,
    materials: Sequence[Material] | None = None,
    tiles: Sequence[int] | None = None,
    textures: Textures | None = None,
    view: View | None = None,
) -> Materials:
    """For a geometry of these triangles. `materials` and `textures` replace the bundle's, `view` its active camera."""
    if view is None and bundle.cameras:
        camera = next((one for one in bundle.cameras if one.name == bundle.active_camera), bundle.cameras[0])
        view = _view(camera, bundle.film, (bundle.film.width, bundle.film.height))
    meshes = np.array([one.mesh for one in bundle.instances])[triangles.instances]
    within = triangles.sources - mesh_starts(bundle)[meshes]
    sources = Sources(
        bundle.meshes, bundle.instances, triangles.instances, within, triangles.mirrored, triangles.repeats
    )
    setting = Setting(sources, view, bundle.origin, bundle.film.transparent)
    materials = bundle.materials if materials is None else materials
    check_graphs([*((one.name, one.graph) for one in materials), *bundle.lamp_shaders.items()])
    return Materials.build(
        materials, textures or bundle.textures, tiles, setting, list(bundle.lamp_shaders.values())
    )


def unlit_scene(bundle: Bundle, triangles: Triangles, geometry: Geometry, materials: Materials) -> Scene:
    """With the bundle's visibility and limits, but no light to sample and no media."""
    limits = None if bundle.film.limits == PathLimits() else Limits.build(bundle.film.limits)
    owners = upload(triangles.part_instances, mi.UInt32)
    return Scene(geometry, materials, objects=objects_of(bundle, triangles), limits=limits, owners=owners)


def _add_world(scene: Scene, bundle: Bundle) -> float:
    """Returns its radiance, integrated over the sphere."""
    sky = bundle.sky
    world = np.zeros((1, 1, 3), np.float32) if bundle.world is None else bundle.world
    others = sky.camera, sky.glossy, sky.transmission
    if any(x is not None for x in others):
        scene.skies = Skies(*(None if x is None else Environment.build(x) for x in others))
    if world.any() or scene.skies:
        scene.environment = Environment.build(world)
    return float((world.mean(2) * solid_angles(*world.shape[:2])).sum())


def _samples_world(bundle: Bundle) -> bool:
    """Cycles samples no world of one colour. That shows only where shadow rays pass what bounced rays meet."""
    if bundle.world is None or bundle.world.size > 3:
        return True
    shadowless = (
        one.visibility.rays & ~CAMERA and not one.visibility.rays & SHADOW for one in bundle.instances
    )
    return not (any(shadowless) or any(m.graph and m.graph.reads("Is Shadow Ray") for m in bundle.materials))


def cross_section(triangles: Triangles) -> float:
    """About the area with which they catch a sun's light."""
    return math.pi * float(np.square(np.ptp(triangles.box, axis=0)).sum()) / 16


def lit_scene(bundle: Bundle, triangles: Triangles, geometry: Geometry, materials: Materials) -> Scene:
    """The scene under the bundle's own lamps, emission and world."""
    section = cross_section(triangles)
    shining = [lamp for lamp in (*bundle.lamps, *bundle.sky.suns) if any(lamp.power)]
    powers = np.array(
        [np.abs(lamp.power).mean() * (section if lamp.kind == "SUN" else 1) for lamp in shining]
    )
    scene = unlit_scene(bundle, triangles, geometry, materials)
    if shining:
        links = scene.objects.links if scene.objects else ()
        scene.lamps = Lamps.build(shining, powers, links, list(bundle.lamp_shaders))
        if materials.has_lamp_shaders:
            powers *= mean_tints(scene.lamps, len(shining), math.sqrt(section / math.pi), materials.lamp_tint)
            scene.lamps = Lamps.build(shining, powers, links, list(bundle.lamp_shaders))

    surface_power = 0.0
    emission = emission_by_triangle(bundle, triangles, scene)
    if emission.any():
        scene.patches = Patches.build(triangles.areas, budget=0)
        surface_power = math.pi * scene.patches.weigh(emission)
    world_power = section * _add_world(scene, bundle) * _samples_world(bundle)
    scene.shares = upload(light_shares(float(powers.sum()), surface_power, world_power))
    return scene


def catchers_alone(bundle: Bundle) -> Bundle | None:
    """The scene that its shadow catchers are compared with: only the camera sees the rest. None without any."""
    if not any(one.visibility.shadow_catcher for one in bundle.instances):
        return None

    def alone(visibility: Visibility) -> Visibility:
        return visibility if visibility.shadow_catcher else replace(visibility, rays=visibility.rays & CAMERA)

    instances = [replace(one, visibility=alone(one.visibility)) for one in bundle.instances]
    return replace(bundle, instances=instances, lamps=[lamp for lamp in bundle.lamps if lamp.shadow_catcher])
