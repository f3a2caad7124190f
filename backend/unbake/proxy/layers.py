"""The world and each emissive material as a path-traced picture, which any colour can multiply."""

from dataclasses import dataclass, replace

import numpy as np

from unbake_kernels.scene.materials import Materials

from ..formats.bundle import NO_TEXTURE, Bundle, Input, listing
from ..formats.proxy import WORLD
from ..monitor import Monitor
from ..render import FilmAccumulator
from ..scene import lit_scene
from ..training.loop import Budget
from .shot import Shot

MOST_LAYERS = 24  # emissive materials with a layer of their own; smaller ones share one
MOST_SAMPLES = 256  # a pixel of a layer, which is then denoised
PATHS_A_PASS = 1 << 17  # about; the time is checked between passes
MOST_SAMPLES_A_PASS = 64  # a pixel, for a small picture
MIDDLE_GREY = 0.2  # the mean radiance of a preview
REST = "Other Emission"
DARK = Input((0.0, 0.0, 0.0))
WHITE = (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Layer:
    color: tuple[float, ...]
    bundle: Bundle  # lit by this layer alone, with that colour taken out


def find_layers(shot: Shot, monitor: Monitor) -> dict[str, Layer]:
    """A light of one colour is traced in white, so that it can take any other later."""
    bundle = shot.bundle
    layers = {}
    areas = np.bincount(shot.triangles.materials, shot.triangles.areas, len(bundle.materials))
    emissive = [i for i in np.argsort(-areas) if areas[i] and not bundle.materials[i].emission.is_zero()]
    names = list(dict.fromkeys(bundle.materials[i].name for i in emissive))
    if rest := names[MOST_LAYERS:]:
        monitor.warn(f"The emission of {listing(rest)} is one fixed layer. Join materials to edit them all.")

    def lit_by(emissions: dict[int, Input], world: np.ndarray | None = None) -> Bundle:
        materials = [replace(m, emission=emissions.get(i, DARK)) for i, m in enumerate(bundle.materials)]
        return replace(bundle, materials=materials, lamps=[], world=world)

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
    if bundle.world is not None and bundle.world.size == 3:
        layers[WORLD] = Layer(tuple(bundle.world.ravel().tolist()), lit_by({}, np.ones_like(bundle.world)))
    elif bundle.world is not None and bundle.world.any():
        layers[WORLD] = Layer(WHITE, lit_by({}, bundle.world))
    return layers


def render_layers(
    shot: Shot, layers: dict[str, Layer], budget: Budget, seconds: float, seed: int, monitor: Monitor
) -> dict[str, np.ndarray]:
    """Each gets an equal part of the time, and one pass at least."""
    film = FilmAccumulator(shot.cameras, shot.size, shot.bundle.film, shot.shown)
    samples = min(max(PATHS_A_PASS // shot.pixels, 1), MOST_SAMPLES_A_PASS)
    end = budget.spent + seconds
    denoising = 0.0  # seconds that the last layer's took
    images = {}
    for index, (name, layer) in enumerate(layers.items()):
        materials = Materials.build(layer.bundle.materials, shot.scene.materials.textures)
        scene = lit_scene(layer.bundle, shot.triangles, shot.scene.geometry, materials)
        scene.media = shot.scene.media
        deadline = budget.spent + (end - budget.spent) / (len(layers) - index) - denoising
        film.clear()
        while not film.samples or (
            film.samples < MOST_SAMPLES
            and not monitor.stop_requested
            and (film.samples < budget.steps if budget.steps else budget.spent < deadline)
        ):
            film.add(scene, samples, seed)
            budget.report(monitor, "Tracing layers")
        before = budget.spent
        images[name] = np.ascontiguousarray(film.image(denoised=True)[..., :3]) * (not film.is_black)
        denoising = budget.spent - before
        if monitor.wants_previews:
            monitor.preview(
                exposed(np.sum([image * layers[key].color for key, image in images.items()], 0))[None]
            )
    return images


def exposed(image: np.ndarray) -> np.ndarray:
    """For a preview: brought to middle grey, with soft highlights."""
    image = image * (MIDDLE_GREY / max(float(image.mean()), 1e-20))
    return image / (1 + image)
