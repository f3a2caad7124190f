"""Photos of a bundle, a recovery that is set up but not run, and a result as a scene."""

from dataclasses import replace
from unittest import mock

import numpy as np

from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.color import linear_from_srgb
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import read_image, write_image
from unbake.layout.plan import plan_layout
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import scene_statistics
from unbake.recover.finish import conclude
from unbake.recover.job import recover
from unbake.recover.problem import is_fitted, set_up
from unbake.render import render
from unbake.triangles import flatten, mesh_starts


def photograph(bundle, folder, samples):
    files = {view.name: folder / f"{view.name}.exr" for view in bundle.cameras}
    for name, path in files.items():
        write_image(path, render(bundle, RenderSettings(samples=samples), name))
    return files


def fit_for(bundle, files, lamps=(), **options):
    settings, triangles = RecoverSettings(**options), flatten(bundle)
    photos = load_photos(bundle, files, 1e6, Monitor())
    statistics = scene_statistics(photos, triangles.geometry(), triangles.sources, mesh_starts(bundle)[-1])
    layout = plan_layout(
        bundle,
        triangles,
        statistics.coverage,
        [is_fitted(m, settings) for m in bundle.materials],
        32,
        lambda _: None,
    )
    return set_up(bundle, triangles, layout, photos, statistics, settings, lamps).fit


def recover_for_pins(*arguments, **options):
    """The recovery, and a function that delivers the same fit with a pin. A pin has no say before that."""
    with mock.patch.object(conclude, "deliver", wraps=conclude.deliver) as deliver:
        recovery = recover(*arguments, **options)
    problem, textures, figures, _ = deliver.call_args.args
    return recovery, lambda pin: conclude.deliver(problem, textures, figures, pin)


def written_back(bundle, recovery):
    """The scene with the recovered materials, but for their normal maps, under the light that was found."""
    materials, textures = list(bundle.materials), list(bundle.textures)

    def read(image, constant, weights):
        pixels = np.dstack([image, np.ones(image.shape[:2])]).astype(np.float16)
        textures.append(Texture("", pixels, "EXTEND"))
        return Input(constant, len(textures) - 1, weights)

    def color(image, strength=1.0):
        return read(linear_from_srgb(image / 255), (0.0,) * 3, (*[strength] * 3, 0.0))

    def number(image):
        return read(np.dstack([image / 255] * 3), (0.0,), (1.0, 0.0, 0.0, 0.0))

    for m in recovery.materials:
        glow = {} if m.emission is None else {"emission": color(m.emission, m.emission_strength)}
        materials.append(Material("", color(m.base_color), number(m.roughness), number(m.metallic), **glow))
    meshes = list(bundle.meshes)
    for new in recovery.meshes:
        old = meshes[new.mesh]
        slots = tuple(len(bundle.materials) + index for index in new.materials)
        meshes[new.mesh] = replace(old, materials=slots, uv=old.own_uv if new.uv is None else new.uv)
    light = {"world": recovery.world, "lamps": recovery.lamps}
    return replace(bundle, meshes=meshes, materials=materials, textures=textures, **light)


def rendered_over_photographed(bundle, recovery, files, names):
    """(3,): the result's brightness in those views, which must show no lamp, over that of their photos."""
    scene = written_back(bundle, recovery)
    rendered = [render(scene, RenderSettings(samples=32), name)[..., :3] for name in names]
    photos = [read_image(files[name])[..., :3] for name in names]
    return np.mean(rendered, (0, 1, 2)) / np.mean(photos, (0, 1, 2))
