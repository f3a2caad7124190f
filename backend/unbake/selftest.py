"""A little of all that jobs compute, on one device: `python -m unbake.selftest DEVICE` prints the results.

It is a process of its own, since a faulty driver or compiler can take the process along. `device_check`
starts it and judges what it prints. A job sizes its work by the device, so these set every size themselves.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .device import torch_device, use
from .diagnosis.scenes import LAMP, furnace, photograph, still_life
from .formats.lights import Lighting
from .formats.process_tree import leave
from .formats.radiosity import Shape
from .formats.settings import ProxySettings, RadiositySettings, RecoverSettings, RenderSettings
from .monitor import Monitor
from .scratch import scratch_folder

SIDE = 32  # pixels, of every picture
BLOCK = 8  # pixels along the side of what is averaged, so that noise does not count
SAMPLES = 64  # paths a pixel
CACHE_SHAPE = Shape("grid", extent=8.0, radiance=0.05, entries=1 << 13)  # it starts far too dark
FIT_POINTS = 4096  # in a step of the light cache
FIT_STEPS = 4  # the warm-up of its learning rate
NETWORK_SIZES = (16, 64, 64, 16)
GRID_CELLS = np.array([3.0, 6.0, 9.0, 12.0])  # four levels fill the network's inputs
POINTS = 4096  # that the grid and the network are run on


def _blocks(picture: np.ndarray) -> np.ndarray:
    return picture[..., :3].reshape(SIDE // BLOCK, BLOCK, SIDE // BLOCK, BLOCK, 3).mean((1, 3))


def _pictures(seed: int) -> dict[str, np.ndarray]:
    """Rays, the BSDF, the lights and textures of half floats."""
    from .render import render

    settings = RenderSettings(seed, samples=SAMPLES)
    return {
        "furnace": render(furnace(), settings)[..., :3].mean(),
        "path-traced picture": _blocks(render(still_life(SIDE), settings)),
    }


def _denoiser(_: int) -> dict[str, np.ndarray]:
    from .denoise import denoise

    albedo = np.linspace(0.1, 0.9, SIDE * SIDE * 3).reshape(SIDE, SIDE, 3)
    noisy = albedo * np.random.default_rng(0).uniform(0, 2, albedo.shape)
    return {"denoised picture": denoise(noisy, albedo, np.broadcast_to([0, 0, 1], albedo.shape))}


def _network(seed: int) -> dict[str, np.ndarray]:
    """Memory that torch and the kernels share both ways, and the perceptron."""
    import torch

    from .training.encoding import Features
    from .training.perceptron import perceptron

    torch.manual_seed(seed)
    random = torch.Generator().manual_seed(0)
    features = Features(GRID_CELLS, 1 << 10)
    features.table.data.uniform_(generator=random)
    count = int(np.dot(NETWORK_SIZES[:-1], NETWORK_SIZES[1:]))
    weights = (torch.randn(count, generator=random) / 8).to(torch_device()).requires_grad_()
    encoded = features.to(torch_device())(torch.rand(POINTS, 3, generator=random).to(torch_device()))
    by_table = torch.autograd.grad(encoded.mean(), features.table)[0]  # weights add up to 1, and so does this
    by_weights = torch.autograd.grad(
        perceptron(NETWORK_SIZES)(encoded.detach(), weights).square().mean(), weights
    )
    return {"grid gradient": by_table.sum().cpu().numpy(), "network gradient": by_weights[0].cpu().numpy()}


def _recovery(seed: int) -> dict[str, np.ndarray]:
    """Path replay from the tape, which holds hits, shadows and lookups of the cache. And Adam's step."""
    import torch

    from .layout.plan import plan_layout
    from .photos.loading import load_photos
    from .photos.ray_queries import pixel_rays, scene_statistics
    from .recover.methods.estimator import Request, sampling
    from .recover.problem import set_up
    from .triangles import flatten, mesh_starts

    scene = still_life(SIDE)
    scene = replace(scene, cameras=scene.cameras[:1])
    with scratch_folder() as folder:
        photos = load_photos(scene, photograph(scene, folder), SIDE * SIDE, Monitor())
    triangles = flatten(scene)
    statistics = scene_statistics(photos, triangles.geometry(), triangles.sources, mesh_starts(scene)[-1])
    layout = plan_layout(scene, triangles, statistics.coverage, [True, True], SIDE, lambda _: None)
    fit = set_up(scene, triangles, layout, photos, statistics, RecoverSettings(method="paper")).fit
    fit.refresh(values := fit.model(), 0)
    rays = pixel_rays(photos, photos.usable, SAMPLES, seed)
    request = Request(rays, fit.estimator.termination(3), sampling(seed))
    traced = fit.estimator.differentiate(request, values)
    (traced.reflected + traced.reflected_for_cache).mean().backward()
    unknowns = {"colour": fit.model.shared_color, "cache": fit.model.parts, "sky": fit.model.world.levels[0]}
    found = {f"{name} gradient": x.grad.cpu().numpy() for name, x in unknowns.items() if x.grad is not None}
    before = fit.model.shared_color.detach().clone()
    fit.model.shared_color.grad = torch.ones_like(before)
    fit.optimizer.step()
    return found | {"step of descent": (fit.model.shared_color.detach() - before).cpu().numpy()}


def _baked_light(seed: int) -> dict[str, np.ndarray]:
    """What a light cache shows after a few steps."""
    from .radiosity.fit import Fit
    from .radiosity.models import build_model
    from .radiosity.transport import Transport

    transport = Transport(scene := replace(still_life(SIDE), world=None))
    model = build_model(CACHE_SHAPE, transport.scene, transport.keys, 0, None)
    fit = Fit(scene, transport, model, RadiositySettings(seed, guiding=False))
    fit.batch = FIT_POINTS
    for index in range(FIT_STEPS):
        fit.step(index, index / FIT_STEPS)
    return {"baked light's picture": _blocks(fit.viewer.picture(scene.cameras[0], scene.film))}


def _proxy(seed: int) -> dict[str, np.ndarray]:
    from .proxy.job import train_proxy
    from .proxy.relighter import Relighter

    proxy = train_proxy(replace(still_life(SIDE), world=None), ProxySettings(seed, steps=1))
    return {"proxy's picture": _blocks(Relighter(proxy).render(Lighting([LAMP])))}


PARTS: tuple[Callable[[int], dict[str, np.ndarray]], ...] = (
    _pictures,
    _denoiser,
    _network,
    _recovery,
    _baked_light,
    _proxy,
)


def measure(seed: int = 0) -> dict[str, list[float] | float]:
    return {name: values.tolist() for part in PARTS for name, values in part(seed).items()}


if __name__ == "__main__":
    use(sys.argv[1])
    print(f"\n{json.dumps(measure())}")
    leave(0)
