"""Small computations with known answers, run on one device: `python -m unbake.selftest DEVICE` prints them.

It is a process of its own, since a faulty driver or compiler can take the process along. `device_check`
starts it and judges what it prints.
"""

import json
import sys

import numpy as np

from .device import torch_device, use
from .formats.bundle import Bundle, Camera, Film, Input, Instance, Lamp, Material, Mesh, Texture
from .formats.lights import placement
from .formats.radiosity import Shape
from .formats.settings import RadiositySettings, RenderSettings

CACHE_SHAPE = Shape(
    "grid", extent=3.0, radiance=0.25, entries=1 << 13
)  # it starts far too dark for the furnace
FIT_POINTS = 1024  # in a step: enough for noise well under the tolerance
FIT_STEPS = 4  # the warm-up of the learning rate


def _room(wall: Material, lamps: list[Lamp]) -> Bundle:
    """The inside of a tetrahedron."""
    positions = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)], np.float32)
    triangles, faces = (
        np.array([(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)], np.int32),
        np.arange(4, dtype=np.int32),
    )
    normals, uv = positions[:, None].repeat(3, 1), positions[triangles][..., :2]
    mesh, identity = (
        Mesh("room", positions, triangles, normals, 0 * faces, (0,), faces, triangles, uv),
        placement((0, 0, 0)),
    )
    texture = Texture("stripes", np.linspace(0.2, 0.8, 64).reshape(4, 4, 4).astype(np.float16))
    camera, film = Camera("eye", identity, clip=(0.01, 10)), Film(32, 32, max_bounces=32)
    return Bundle(
        [mesh], [Instance("room", 0, identity)], [wall], [texture], [camera], lamps=lamps, film=film
    )


def _fitted_light(scene: Bundle) -> float:
    """What a light cache shows after a few steps. A job would size it by the device, and so learn at another rate."""
    from .radiosity.fit import Fit
    from .radiosity.models import build_model
    from .radiosity.transport import Transport

    transport = Transport(scene)
    model = build_model(CACHE_SHAPE, transport.scene, transport.keys, 0, None)
    fit = Fit(scene, transport, model, RadiositySettings(guiding=False))
    fit.batch = FIT_POINTS
    for index in range(FIT_STEPS):
        fit.step(index, index / FIT_STEPS)
    return float(model(transport.scatter(FIT_POINTS, 0)).detach().sum(0).mean())


def measure() -> dict[str, float]:
    """Rays, the BSDF, textures of half floats, memory shared with torch both ways, and a short fit."""
    import torch

    from .render import render
    from .training.encoding import Features

    glowing = Material(
        "wall", Input((0.5,) * 3), Input((1.0,)), specular=Input((0.0,)), emission=Input((1.0,) * 3)
    )
    glossy = Material("wall", Input((0.0,) * 3, 0, (1.0,) * 4), Input((0.4,)))
    furnace, lit = (
        _room(glowing, []),
        _room(glossy, [Lamp("lamp", "POINT", placement((0, 0, 0)), (9.0,) * 3)]),
    )
    found = {
        name: render(x, RenderSettings(samples=32))[..., :3].mean()
        for name, x in (("furnace", furnace), ("lamp", lit))
    }
    features = Features(np.array([3.0, 9.0]), 1 << 10).to(torch_device())
    points = torch.rand(4096, 3, generator=torch.Generator().manual_seed(0)).to(torch_device())
    features(points).mean().backward()  # weights add up to 1, and so does this gradient
    assert features.table.grad is not None
    found |= {"grid gradient": features.table.grad.sum(), "fitted light": _fitted_light(furnace)}
    return {name: float(value) for name, value in found.items()}


if __name__ == "__main__":
    use(sys.argv[1])
    print(f"\n{json.dumps(measure())}")
