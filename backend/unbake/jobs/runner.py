"""Running a job: the one sequence behind the command line, the worker, the API and lists of jobs."""

import contextlib
import dataclasses
import errno
import importlib
import shutil
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from .. import device, gpu_memory
from ..blender import Blender
from ..formats.errors import UnbakeError
from ..formats.store import clear_scratches
from ..monitor import Monitor
from ..scratch import scratch_folder
from .checkpoint import CannotResume
from .job import Job, Run
from .outputs import check_out
from .workspace import Workspace, workspace_of

R = TypeVar("R")
ALLOWANCES = (1.0, 0.5, 0.25)  # of a card's free memory, by which one attempt after another is sized


def run(
    job: Job[R],
    monitor: Monitor | None = None,
    *,
    folder: Path | None = None,
    keep_folder: bool = False,
    resume_if_possible: bool = False,
    on_loaded: Callable[[], None] = lambda: None,
) -> R:
    """Check, load, choose the device, compute and deliver.

    The work in progress lies in `folder`, or else beside the job's `out`, and goes when the job has ended by
    itself. With `keep_folder` it is the caller's to keep. `resume_if_possible` is for a front end that does not
    ask: it goes on with a run that was cut short if that had the same inputs. `on_loaded` is called when all
    libraries are.
    """
    monitor = monitor or Monitor()
    if job.out:
        check_out(job.out, _inputs(job), job.adds_to_folder)
    job.check()
    with scratch_folder() as scratch, contextlib.ExitStack() as stack:
        context = Run(monitor, scratch, Blender(job.blender), _workspace(job, folder))
        owned = None if keep_folder else context.workspace
        if owned:
            stack.enter_context(_working_in(owned, job))
        if context.workspace and (job.resume or resume_if_possible):
            context.resumes = context.workspace.has_checkpoint and context.workspace.is_of(job.command)
        job.load(context)
        if job.engine:
            if job.settings:
                device.select(job.settings.device, monitor.warn, lambda stage: monitor.progress(stage, 0))
            importlib.import_module(job.engine)
        on_loaded()
        if owned and owned.has_checkpoint and not context.resumes:
            _make_room(owned, job, monitor)
        result = _compute_where_possible(job, context, resume_if_possible)
        stopped = monitor.stop_requested
        if job.out:
            monitor.progress("Saving", 1)
            _deliver(job, result, job.out, context)
        if owned and (resume_if_possible or not (stopped or monitor.stop_requested)):
            owned.discard()
    return result


def _inputs(job: Job[Any]) -> Iterator[Path]:
    for field in dataclasses.fields(job):
        if field.name not in ("out", job.continues_from):
            value = getattr(job, field.name)
            yield from (x for x in (value if isinstance(value, list) else [value]) if isinstance(x, Path))


def _workspace(job: Job[Any], folder: Path | None) -> Workspace | None:
    if folder:
        return Workspace(folder.absolute())
    if job.out and job.has_workspace:
        return workspace_of(job.out, job.command)
    if job.resume:
        raise UnbakeError("A run is resumed from its checkpoint. Give the `out` or `checkpoint` that it had.")
    return None


@contextlib.contextmanager
def _working_in(workspace: Workspace, job: Job[Any]) -> Iterator[None]:
    """It is begun before anything slow, so that a run can be resumed however early it was killed."""
    with workspace.claimed():
        if job.resume and not (workspace.is_of(job.command) or job.resumes_without_checkpoint()):
            raise UnbakeError(
                f"There is no stopped run of `{job.command}` for {job.out or workspace.folder}. "
                "Leave out --resume."
            )
        if not workspace.has_checkpoint:
            workspace.begin(job.command)
        if job.out:
            clear_scratches(job.out, 0)  # no other run is writing them
        try:
            yield
        except BaseException as error:
            interrupted = job.stoppable and not isinstance(error, Exception)
            if not (interrupted or workspace.has_checkpoint):
                workspace.discard()
            raise


def _make_room(workspace: Workspace, job: Job[Any], monitor: Monitor) -> None:
    aside = workspace.set_aside()
    monitor.warn(
        f"This run starts anew. A stopped one is kept in {aside}: to go on with that, name its folder "
        f"{workspace.folder.name} again and pass --resume. Otherwise delete it."
    )
    workspace.begin(job.command)


def _compute_where_possible(job: Job[R], context: Run, resume_if_possible: bool) -> R:
    """What a smaller batch does not mend on a GPU: less is put on the card, and in the end the CPU takes over."""
    if not (job.engine and job.settings) or device.current() == "cpu":
        return _compute(job, context, resume_if_possible)
    allowances = ALLOWANCES if device.on_cuda() else ALLOWANCES[:1]
    for allowance in allowances:
        try:
            with gpu_memory.allowing(allowance):
                return _compute(job, context, resume_if_possible)
        except (RuntimeError, TypeError, MemoryError) as error:
            full = gpu_memory.ran_out(error)
            if full and allowance != allowances[-1]:
                context.monitor.warn("The GPU's memory ran out, so the job went on with smaller sizes.")
                _prepare_again(job, context, error)
                continue
            if job.settings.device != "auto" or "cpu" not in device.available():
                raise
            if not full:
                traceback.print_exc()
            cause = "has too little memory for this job" if full else f"failed ({_first_line(error)})"
            context.monitor.warn(f"The GPU {cause}, so the job went on with the CPU.")
            _prepare_again(job, context, error)
            break
    device.use("cpu")
    return _compute(job, context, resume_if_possible)


def _first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0].rstrip(".")


def _prepare_again(job: Job[Any], context: Run, error: BaseException) -> None:
    with contextlib.suppress(RuntimeError):  # after some faults CUDA refuses every call
        gpu_memory.let_go(error)
    if context.workspace:
        context.resumes = context.workspace.has_checkpoint and context.workspace.is_of(job.command)


def _compute(job: Job[R], context: Run, resume_if_possible: bool) -> R:
    with context.monitor.stopping_gently() if job.stoppable else contextlib.nullcontext():
        try:
            return job.compute(context)
        except CannotResume:
            if not (resume_if_possible and context.workspace):
                raise
        context.monitor.warn("An earlier run was cut short, but it had other inputs. This one starts anew.")
        context.workspace.begin(job.command)
        context.resumes = False
        return job.compute(context)


def _deliver(job: Job[R], result: R, out: Path, context: Run) -> None:
    try:
        with context.workspace.handing_over() if context.workspace else contextlib.nullcontext():
            job.deliver(result, out, context)
    except UnbakeError as error:
        if not job.stored_as:
            raise
        raise UnbakeError(f"{error}{_rescue(job, result, context)}") from error


def _rescue(job: Job[R], result: R, context: Run) -> str:
    """Keep a result that could not be delivered, and say where it is."""
    assert job.stored_as
    advice = " Then pass --resume." if context.workspace and context.workspace.has_checkpoint else ""
    kept = None
    try:
        kept = Path(tempfile.mkdtemp(prefix="unbake-kept-"))
        job.stored_as.save(result, kept / "result")
    except (UnbakeError, OSError):
        if kept:
            shutil.rmtree(kept, ignore_errors=True)
        return advice
    return f"{advice} The {job.stored_as.title} is kept in {kept / 'result'}."


def explain(error: BaseException) -> str | None:
    """The message for a failure that is no fault of Unbake's. Any other deserves its traceback."""
    if isinstance(error, UnbakeError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk is full ({error}). Free some space, also in {tempfile.gettempdir()}."
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}. Check its name and its permissions."
    if gpu_memory.ran_out(error):
        smaller = "or use smaller sizes, such as Texture Size."
        if device.on_cuda():
            return f"The GPU has not enough memory. Set the device to auto, close other programs, {smaller}"
        return f"There is not enough memory. Close other programs, {smaller}"
    return None
