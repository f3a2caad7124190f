"""The process that Blender starts for a job: `python -m unbake.worker`. See `formats.protocol`.

It is the adapter between that protocol and the runner.
"""

import contextlib
import faulthandler
import json
import os
import shutil
import sys
import time
import traceback
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from . import device, doctor
from .capture.spec import PlanImport
from .diagnosis import report
from .formats.capture import ImportJob
from .formats.color import srgb_from_linear, to_bytes
from .formats.errors import UnbakeError
from .formats.process_tree import leave
from .formats.protocol import Channel, CommandJob, JobFolder, LiveJob, Message, RecoverJob, TrainJob, encode
from .formats.protocol import Job as Order
from .formats.radiosity import BakeJob, WalkJob
from .formats.reconstruction import ReconstructJob
from .formats.store import atomic
from .install import llvm
from .jobs import runner
from .jobs.collector import spare_full_passes
from .jobs.job import Job
from .monitor import Monitor, WholeJob
from .options import JobParser
from .proxy.spec import TrainProxy
from .radiosity.spec import BakeLight
from .reconstruct.spec import FindRegion, ReconstructScene, Refine
from .recover.spec import Recover

PROGRESS_SECONDS = 0.25  # between two messages of one stage; Blender polls at half that rate


class Reporter(Monitor):
    wants_previews = True

    def __init__(self, channel: Channel, folder: JobFolder) -> None:
        super().__init__()
        self.channel, self.folder, self._last = channel, folder, ("", 0.0)

    def show_warning(self, message: str) -> None:
        print("warning:", message, flush=True)
        self.channel.send(Message("warning", message))

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        if stage != self._last[0] or time.perf_counter() > self._last[1] + PROGRESS_SECONDS:
            self._last = stage, time.perf_counter()
            self.channel.send(Message("progress", stage, fraction, seconds_left))

    def preview(self, layers: np.ndarray) -> None:
        # Windows refuses to replace a file while Blender reads it; the next preview will do.
        with contextlib.suppress(UnbakeError):
            with atomic(self.folder.preview) as scratch:
                np.save(scratch, to_bytes(srgb_from_linear(layers)))
            self.channel.send(Message("preview"))


def _photos(order: RecoverJob | ReconstructJob, folder: JobFolder) -> dict[str, Path]:
    if not order.resume:
        folder.photos.write_bytes(encode(order.photos))
    return {camera: Path(file) for camera, file in json.loads(folder.photos.read_bytes()).items()}


def _job_of(order: Any, folder: JobFolder) -> Job[Any]:
    """A new job needs nothing here: it comes as a `CommandJob`."""
    scene = folder.bundle
    match order:
        case CommandJob():
            return JobParser()(order.arguments)
        case ImportJob():
            return PlanImport(order=order)
        case TrainJob():
            width, height = order.size
            view: dict[str, Any] = {
                "camera": order.camera,
                "size": (width, height),
                "collection": order.collection,
            }
            return TrainProxy(
                scene=scene, out=Path(order.out), settings=order.settings, region=order.region, **view
            )
        case BakeJob():
            earlier = Path(order.earlier) if order.earlier else None
            return BakeLight(
                scene=scene, out=Path(order.out), settings=order.settings, earlier=earlier, insists=False
            )
    fit = {
        "scene": scene,
        "photos": _photos(order, folder),
        "settings": order.settings,
        "resume": order.resume,
    }
    if isinstance(order, RecoverJob):
        return Recover(out=folder.recovery, report=folder.report, pin=order.pin, **fit)
    if order.goal == "offsets":
        return Refine(out=folder.reconstruction, **fit)
    kind = FindRegion if order.goal == "region" else ReconstructScene
    return kind(out=folder.reconstruction, region=order.region, **fit)


def _run(order: Any, channel: Channel) -> str:
    folder = JobFolder(Path(order.folder))
    reporter = Reporter(channel, folder)
    reporter.progress("Starting", 0)
    job = _job_of(order, folder)
    # These stay in Blender's folder, for its Continue. The others go on by themselves after a crash.
    continued = isinstance(order, RecoverJob | ReconstructJob)

    def on_loaded() -> None:
        if isinstance(order, TrainJob | BakeJob):
            shutil.rmtree(folder.bundle, ignore_errors=True)
        # Only now: on Windows, loading some libraries waits for as long as a thread is reading a pipe.
        channel.listen(lambda: setattr(reporter, "stop_requested", True))

    result = runner.run(
        job,
        WholeJob(reporter),
        folder=folder.path if continued else None,
        keep_folder=continued,
        resume_if_possible=not continued,
        on_loaded=on_loaded,
    )
    summary = job.summary(result)
    if summary and job.stoppable:
        return f"{'Stopped' if reporter.stop_requested else 'Done'}: {summary}."
    return f"{summary or 'Done'}."


def _serve(order: LiveJob | WalkJob, channel: Channel) -> NoReturn:
    reporter = Reporter(channel, JobFolder(Path(order.folder)))
    device.select(order.device, reporter.warn, lambda stage: reporter.progress(stage, 0))
    if isinstance(order, LiveJob):
        from .proxy import live

        live.serve(order, channel)
    from .radiosity import walk

    walk.serve(order, channel)


def _doctor(channel: Channel, report_file: str) -> str:
    reporter = Reporter(channel, JobFolder(Path()))
    if report_file:
        report.check_destination(Path(report_file))
    findings = doctor.examine(with_blender=False, announce=lambda stage: reporter.progress(stage, 0))
    if report_file:
        channel.listen()
        report.write_report(Path(report_file), findings, reporter)
        return f"The report is {report_file}"
    for finding in findings:
        channel.send(Message("report", f"{finding.topic}: {finding.text}. {finding.remedy}".strip()))
    if findings[-1].fatal:
        raise UnbakeError(f"The backend does not work. {findings[-1].remedy}")
    return "The backend works."


def _perform(order: Order, channel: Channel) -> str:
    part = next(filter(None, vars(order).values()), True)
    if part is True:
        return _doctor(channel, order.report)
    if isinstance(part, LiveJob | WalkJob):
        _serve(part, channel)
    return _run(part, channel)


def main() -> int:
    channel = Channel()
    faulthandler.enable()
    os.environ[llvm.OFFLINE] = "1"  # in Blender, only Install Backend may go online
    spare_full_passes()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        channel.send(Message("done", _perform(channel.receive(Order), channel)))
    except UnbakeError as error:
        print("error:", error)
        channel.send(Message("error", str(error)))
    except Exception as error:
        traceback.print_exc()
        if message := runner.explain(error):
            channel.send(Message("error", f"{message} The log is {os.environ.get('UNBAKE_LOG')}"))
        return 1
    return 0


if __name__ == "__main__":
    leave(main())
