"""The world and each emissive material as a path-traced picture, which any colour can multiply."""

from dataclasses import dataclass, replace

import numpy as np

from unbake_kernels.scene.scene import Scene

from ..denoise import denoise
from ..formats.bundle import NO_TEXTURE, Bundle, Input, Sky, listing
from ..formats.proxy import WORLD
from ..monitor import Monitor
from ..render import ALBEDO, BACKDROP, CAUGHT, COLOR, NORMAL, UNSHADOWED, FilmAccumulator
from ..scene import catchers_alone, lit_scene, materials_of
from ..training.loop import Budget
from .shot import Shot

MOST_LAYERS = 24  # emissive materials with a layer of their own; smaller ones share one
MOST_SAMPLES = 256  # a pixel of a layer, which is then denoised
PATHS_A_PASS = 1 << 17  # about; the time is checked between passes
MOST_SAMPLES_A_PASS = 64  # a pixel, for a small picture
LEAST_PATHS = 1 << 20  # for all layers together, however late it is: they take a moment
MIDDLE_GREY = 0.2  # the mean radiance of a preview
SKY_VARIANTS = ("camera", "glossy", "transmission")
REST = "Other Emission"
DARK = Input((0.0, 0.0, 0.0))
WHITE = (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Layer:
    color: tuple[float, ...]
    bundle: Bundle  # lit by this layer alone, with that colour taken out

    def scene(self, shot: Shot) -> Scene:
        """Its clamps take from it what they would at its own colour."""
        film, limits = self.bundle.film, self.bundle.film.limits
        level = float(np.mean(self.color)) or 1
        limits = replace(
            limits, clamp_direct=limits.clamp_direct / level, clamp_indirect=limits.clamp_indirect / level
        )
        bundle = replace(self.bundle, film=replace(film, limits=limits))
        materials = materials_of(
            bundle, shot.triangles, textures=shot.scene.materials.textures, view=shot.lens
        )
        scene = lit_scene(bundle, shot.triangles, shot.scene.geometry, materials)
        return replace(scene, media=shot.scene.media)


def find_layers(shot: Shot, monitor: Monitor) -> dict[str, Layer]:
    """A light of one colour is traced in white, so that it can take any other later."""
    bundle = shot.bundle
    layers = {}
    areas = np.bincount(shot.triangles.materials, shot.triangles.areas, len(bundle.materials))
    emissive = [i for i in np.argsort(-areas) if areas[i] and not bundle.materials[i].emission.is_zero()]
    names = list(dict.fromkeys(bundle.materials[i].name for i in emissive))
    if rest := names[MOST_LAYERS:]:
        monitor.warn(f"The emission of {listing(rest)} is one fixed layer. Join materials to edit them all.")

    def lit_by(
        emissions: dict[int, Input], world: np.ndarray | None = None, sky: Sky | None = None
    ) -> Bundle:
        materials = [replace(m, emission=emissions.get(i, DARK)) for i, m in enumerate(bundle.materials)]
        return replace(bundle, materials=materials, lamps=[], lamp_shaders={}, world=world, sky=sky or Sky())

    groups = {name or REST: [name] for name in names[:MOST_LAYERS]} | ({REST: rest} if rest else {})
    for title, group in groups.items():
        own = {i: bundle.materials[i].emission for i in emissive if bundle.materials[i].name in group}
        first = next(iter(own.values()))
        plain = first.texture == NO_TEXTURE and all(emission == first for emission in own.values())
        layers[title] = (
            Layer(first.constant, lit_by(dict.fromkeys(own, Input(WHITE))))
            if plain
            else Layer(WHITE, lit_by(own))
        )
    world, sky = bundle.world, bundle.sky
    variants = {name: x for name in SKY_VARIANTS if (x := getattr(sky, name)) is not None}
    differs = sky.suns or any(panorama.any() for panorama in variants.values())
    if world is not None and world.size == 3 and not differs:
        layers[WORLD] = Layer(tuple(world.ravel().tolist()), lit_by({}, np.ones_like(world), sky))
    elif differs or (world is not None and world.any()):
        layers[WORLD] = Layer(WHITE, lit_by({}, world, sky))
    return layers


def _planes(film: FilmAccumulator) -> np.ndarray:
    """(4, height, width, 3): the picture without catchers or backdrop, and the three of `Catchers.layers`."""
    means = film.total[..., :3] / film.samples
    denoised = [
        denoise(means[plane], means[ALBEDO], means[NORMAL]) * means[plane].any()
        for plane in (COLOR, CAUGHT, UNSHADOWED)
    ]
    return np.stack([*denoised, means[BACKDROP]]) * np.float32(film.exposure)


def render_layers(
    shot: Shot,
    layers: dict[str, Layer],
    budget: Budget,
    seconds: float,
    seed: int,
    monitor: Monitor,
    with_catchers: bool = False,
) -> dict[str, np.ndarray]:
    """Each gets an equal part of the time, and one pass at least. `with_catchers`, each is the four `_planes`."""
    film = FilmAccumulator(shot.cameras, shot.size, shot.bundle.film, shot.shown)
    samples = min(max(PATHS_A_PASS // shot.pixels, 1), MOST_SAMPLES_A_PASS)
    fewest = LEAST_PATHS // (shot.pixels * max(len(layers), 1))
    end = budget.spent + seconds
    denoising = 0.0  # seconds that the last layer's took
    images = {}
    for index, (name, layer) in enumerate(layers.items()):
        scene = layer.scene(shot)
        alone = catchers_alone(layer.bundle) if with_catchers else None
        catchers = replace(replace(layer, bundle=alone).scene(shot), media=()) if alone else None
        deadline = budget.spent + (end - budget.spent) / (len(layers) - index) - denoising
        film.clear()
        while not film.samples or (
            film.samples < MOST_SAMPLES
            and not monitor.stop_requested
            and (
                film.samples < budget.steps
                if budget.steps
                else budget.spent < deadline or film.samples < fewest
            )
        ):
            film.add(scene, samples, seed, catchers)
            budget.report(monitor, "Tracing layers")
        before = budget.spent
        if catchers:
            images[name] = _planes(film)
        else:
            images[name] = np.ascontiguousarray(film.image(denoised=True)[..., :3]) * (not film.is_black)
        denoising = budget.spent - before
        if monitor.wants_previews:
            shown = np.sum([image * layers[key].color for key, image in images.items()], 0)
            monitor.preview(exposed(shown[0] + shown[1] if catchers else shown)[None])
    return images


def exposed(image: np.ndarray) -> np.ndarray:
    """For a preview: brought to middle grey, with soft highlights."""
    image = image * (MIDDLE_GREY / max(float(image.mean()), 1e-20))
    return image / (1 + image)
