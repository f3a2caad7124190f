"""Each job that computes, on a tiny scene: `python -m unbake.diagnosis.timings DEVICE` prints how long they take."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import device
from ..formats.asset import AssetFolder
from ..formats.bundle import Bundle
from ..formats.delivery import DeliveryFolder
from ..formats.lights import Lighting, write_lights
from ..formats.process_tree import leave
from ..formats.settings import Device
from ..jobs import runner
from ..monitor import Monitor
from ..reconstruct.spec import ReconstructScene
from ..registry import job_named
from ..scratch import scratch_folder
from .results import grey_master, write_asset, write_order
from .scenes import BALL_BOX, LAMP, photograph, still_life

STEPS = 20  # of each fit
MINUTES = 0.1  # by which grids and cells are sized; the steps set the length
TEXTURE_SIZE = 64  # texels
FACES = 1000  # of the reconstruction
RUNS = 2  # the first also compiles the kernels


def tiny_jobs(scene: Bundle, folder: Path, name: Device) -> dict[str, Callable[..., Any]]:
    """By command, and in an order in which each finds its inputs. They take a monitor and other options."""
    device.select(name)
    photos = photograph(scene, folder / "photos")
    proxy, lights = folder / "scene.proxy", folder / "lights.json"
    write_lights(lights, Lighting([LAMP]))
    master, order, asset = grey_master(scene, photos), folder / "order", folder / "asset"
    write_order(master, DeliveryFolder(order))
    write_asset(scene, master, AssetFolder(asset))
    training = {"scene": scene, "steps": STEPS, "minutes": MINUTES}
    fit = training | {"photos": photos, "texture_size": TEXTURE_SIZE}
    options: dict[str, dict[str, Any]] = {
        "render": {"scene": scene, "out": folder / "picture.exr", "denoise": True},
        "recover": fit | {"out": folder / "recovery"},
        "delight": {"mesh": scene, "steps": STEPS, "minutes": MINUTES, "out": folder / "delit"},
        "deliver": {"result": order, "texture_size": TEXTURE_SIZE},
        "textures": {"result": asset, "size": TEXTURE_SIZE, "no_mesh": True, "out": folder / "maps"},
        "reconstruct": fit | {"out": folder / "mesh", "faces": FACES, "region": BALL_BOX},
        "refine": fit | {"out": folder / "offsets"},
        "proxy train": training | {"out": proxy},
        "proxy render": {"proxy": proxy, "out": folder / "relit.exr", "lights": lights},
        "proxy solve": {
            "proxy": [proxy],
            "out": folder / "solved.json",
            "lights": lights,
            "target": [folder / "relit.exr"],
            "iterations": STEPS,
        },
        "radiosity train": training | {"out": folder / "scene.light"},
    }

    def starter(command: str) -> Callable[..., Any]:
        kind = (
            ReconstructScene if command == "reconstruct" else job_named(command)
        )  # that one needs no Blender

        def start(monitor: Monitor | None = None, **changes: Any) -> Any:
            return runner.run(kind.from_options(options[command] | {"device": name} | changes), monitor)

        return start

    return {command: starter(command) for command in options}


class UntilTheMaterials(Monitor):
    """It stops a reconstruction before its last stage, which is a recovery."""

    refined = False

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.stop_requested |= self.refined and stage != "Refining the shape"
        self.refined |= stage == "Refining the shape"


def _timed(start: Callable[[Monitor], Any]) -> float:
    before = time.perf_counter()
    start(UntilTheMaterials())
    return time.perf_counter() - before


def main(name: Any) -> None:
    """A line for each job as it ends, since the next may take the process along."""
    with scratch_folder() as folder:
        for command, start in tiny_jobs(still_life(), folder, name).items():
            try:
                outcome: dict[str, Any] = {"seconds": [_timed(start) for _ in range(RUNS)]}
            except Exception as error:
                outcome = {"fault": runner.explain(error) or f"{type(error).__name__}: {error}"}
            print(f"\n{json.dumps({'job': command} | outcome)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
    leave(0)
