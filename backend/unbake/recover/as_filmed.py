"""What the scene's film and ray visibility mean for a recovery: its photos count as Cycles' pictures of it."""

from dataclasses import replace

import numpy as np

from ..formats.bundle import Bundle, Input, Lamp, Sky
from ..formats.result import Recovery
from ..formats.visibility import CAMERA
from ..triangles import Triangles


def with_unseen_kept(bundle: Bundle) -> Bundle:
    """No photo shows the materials of a holdout, or of an object that is hidden from the camera."""
    instances = [
        one if one.visibility.rays & CAMERA and not one.visibility.holdout else replace(one, recover=False)
        for one in bundle.instances
    ]
    return replace(bundle, instances=instances)


def hidden_from_camera(bundle: Bundle, triangles: Triangles) -> np.ndarray | None:
    """For each triangle, or None if there is none."""
    hidden = np.array([not one.visibility.rays & CAMERA for one in bundle.instances])[triangles.instances]
    return hidden if hidden.any() else None


def _lamps(lamps: list[Lamp], gain: float) -> list[Lamp]:
    return [replace(lamp, power=tuple(gain * x for x in lamp.power)) for lamp in lamps]


def _panorama(panorama: np.ndarray | None, gain: float) -> np.ndarray | None:
    return None if panorama is None else panorama * np.float32(gain)


def _emission(emission: Input, gain: float) -> Input:
    constant, weights = (tuple(gain * x for x in values) for values in (emission.constant, emission.weights))
    return replace(emission, constant=constant, weights=weights)


def exposed(bundle: Bundle) -> Bundle:
    """The same pictures, with the film's exposure moved into the light."""
    gain, limits, sky = bundle.film.exposure, bundle.film.limits, bundle.sky
    if gain == 1:
        return bundle
    limits = replace(
        limits, clamp_direct=gain * limits.clamp_direct, clamp_indirect=gain * limits.clamp_indirect
    )
    camera, glossy, transmission = (_panorama(x, gain) for x in (sky.camera, sky.glossy, sky.transmission))
    return replace(
        bundle,
        materials=[replace(one, emission=_emission(one.emission, gain)) for one in bundle.materials],
        lamps=_lamps(bundle.lamps, gain),
        world=_panorama(bundle.world, gain),
        sky=Sky(camera, glossy, transmission, _lamps(sky.suns, gain)),
        film=replace(bundle.film, exposure=1.0, limits=limits),
    )


def unexposed(recovery: Recovery, exposure: float) -> Recovery:
    """With the light that gives the photos on a film of that exposure."""
    if exposure in (0, 1):
        return recovery
    materials = [replace(m, emission_strength=m.emission_strength / exposure) for m in recovery.materials]
    world, lamps = _panorama(recovery.world, 1 / exposure), _lamps(recovery.lamps, 1 / exposure)
    return replace(recovery, materials=materials, world=world, lamps=lamps)
