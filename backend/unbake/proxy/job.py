"""Training a proxy, and solving for lamps with it. Select a device before importing this."""

import time
from pathlib import Path

from ..formats.bundle import Bundle
from ..formats.lights import Lighting
from ..formats.protocol import Target
from ..formats.proxy import Proxy, ProxyInfo
from ..formats.settings import ProxySettings, SolveSettings
from ..jobs.checkpoint import Place
from ..monitor import Monitor
from ..training.loop import Budget
from .checkpoint import Checkpoints, State, open_checkpoints
from .layers import find_layers, render_layers
from .network.fit import fit_network
from .relighter import Relighter
from .shot import set_up
from .solve.solver import Solver
from .transfer.fit import fit_transfer

LAYER_SHARE = 0.4  # of the time, at most


def train_proxy(
    bundle: Bundle,
    settings: ProxySettings,
    camera: str | None = None,
    size: tuple[int, int] | None = None,
    region: tuple[float, ...] | None = None,
    collection: str = "",
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> Proxy:
    """`region` is the lowest and the highest corner of the box for lamps. Select a device first.

    The state is kept in the folder `checkpoint`, and `resume` goes on from it.
    """
    monitor, start = monitor or Monitor(), time.perf_counter()
    budget = Budget(settings.minutes * 60, settings.steps)
    monitor.progress("Preparing", 0)
    framing = bundle.camera(camera), size or (bundle.film.width, bundle.film.height), region, collection
    checkpoints = open_checkpoints(Place(checkpoint, resume, monitor), bundle, framing, settings)
    bundle = checkpoints.scene
    shot = set_up(bundle, camera, size, region, collection)
    monitor.warn(*bundle.warnings, *shot.triangles.warnings)
    layers = find_layers(shot, monitor)
    kept = Checkpoints(checkpoints, budget, checkpoints.earlier or State())
    budget.spent_before, budget.steps_done = kept.state.seconds, kept.state.steps
    images = kept.state.layers = kept.state.layers or render_layers(
        shot, layers, budget, budget.left * LAYER_SHARE, settings.seed, monitor
    )
    transfer = network = None
    if settings.model == "transfer":
        transfer, alpha = fit_transfer(shot, settings, budget, monitor, kept.state.tallies, kept.save)
    else:
        network, alpha = fit_network(shot, settings, budget, monitor, kept)
    if not (collection or bundle.film.transparent):
        alpha[:] = 1
    info = ProxyInfo(
        camera=shot.camera,
        size=shot.size,
        model=settings.model,
        region=tuple(shot.region.ravel().tolist()),
        layers={name: layer.color for name, layer in layers.items()},
        collection=collection,
        marks=bundle.marks,
        figures={"steps": budget.steps_done, "seconds": time.perf_counter() - start},
        lamps=bundle.lamps,
        film=bundle.film,
    ).moved(bundle.origin)
    return Proxy(
        info, alpha.reshape(shot.size[::-1]).astype("float16"), images, shot.places, transfer, network
    )


def solve_lamps(
    views: list[tuple[Relighter, Target]], start: Lighting, settings: SolveSettings, monitor: Monitor
) -> Lighting:
    """The lamps under which each proxy looks like its target."""
    solver = Solver(views, start, settings)
    for _ in solver.run():
        monitor.progress("Solving", solver.fraction)
        if monitor.stop_requested:
            break
    monitor.progress("Solving", 1)
    return solver.result()
