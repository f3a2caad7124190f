"""Choosing the device. Call `select` before importing anything that imports Dr.Jit or torch."""

import ctypes
import gc
import os
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .device_survey import NO_LLVM, VARIANTS, available, card_index, survey
from .formats.devices import choose, why_not_gpu
from .formats.errors import UnbakeError
from .install import llvm

if TYPE_CHECKING:
    import torch

IDLE_SECONDS = 10.0  # after which a waiting worker calls `release_memory`
THREADS = "UNBAKE_THREADS"  # not OMP_NUM_THREADS, which Ray sets to 1 for jobs that may use a whole node
PACKET_BYTES = 64  # the most that a kernel loads at once


def select(
    name: str = "auto",
    warn: Callable[[str], None] = warnings.warn,
    announce: Callable[[str], None] = lambda _: None,
) -> str:
    """Make the kernels run on that device, and return its name. A GPU that fails its self-test gives way to the CPU.

    `announce` is told before that test, which takes a minute or two.
    """
    llvm.provide(warn)
    states = survey(name, announce=announce)
    if not (chosen := choose(states, name)):
        reason = "" if name == "cpu" else why_not_gpu(states, name)
        if "cpu" not in available():
            raise UnbakeError(f"{reason} {NO_LLVM}".strip())
        raise UnbakeError(f"There is no working {name} device here. {reason} Set the device to auto.")
    for state in states:
        if state.obstacle and state.tested_with and name != "cpu":
            warn(f"{state.obstacle} Until then the CPU is used.")
    return use(chosen.name)


def release_memory() -> None:
    """Give back what the allocators hold in reserve."""
    import drjit as dr
    import torch

    dr.flush_malloc_cache()
    dr.sync_thread()  # only then does CUDA's pool hand it on to torch
    torch.cuda.empty_cache()
    if tinycudann := sys.modules.get("tinycudann"):
        tinycudann.free_temporary_memory()


def give_back_memory() -> None:
    """Between stages, so that the system counts only what is still in use."""
    gc.collect()
    release_memory()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def use(name: str) -> str:
    """`select` without its checks."""
    available()
    import drjit as dr
    import mitsuba as mi

    mi.set_variant(VARIANTS[name])
    mi.set_log_level(mi.LogLevel.Error)
    _limit_threads()
    # On a CPU, a copy of each gradient buffer for each thread is four times faster than atomic adds.
    dr.set_expand_threshold((1 << 27) // max(dr.thread_count(), 1))
    if name == "cuda":
        _prepare_torch()
    return name


def _limit_threads() -> None:
    """For processes that share a machine: Dr.Jit starts a thread for each core, and those spin while idle."""
    import drjit as dr

    limit = os.environ.get(THREADS, "")
    if limit.isdecimal() and 0 < int(limit) < dr.thread_count():
        dr.set_thread_count(int(limit))


def _prepare_torch() -> None:
    import torch

    torch.cuda.set_device(card_index())
    # Or `backward` runs on a thread of torch's. Dr.Jit keeps its queue of work and its flags for each thread.
    torch.autograd.set_multithreading_enabled(False)
    torch.backends.cudnn.allow_tf32 = False  # or convolutions round radiance to ten bits


def current() -> str | None:
    """The name of the device in use."""
    variant = sys.modules["mitsuba"].variant() if "mitsuba" in sys.modules else None
    return next((name for name in VARIANTS if VARIANTS[name] == variant), None)


def on_cuda() -> bool:
    return current() == "cuda"


def torch_device() -> "torch.device":
    import torch

    return torch.device("cuda" if on_cuda() else "cpu")


def uniform(count: int, generator: "torch.Generator", dtype: "torch.dtype | None" = None) -> "torch.Tensor":
    """Numbers in [0, 1), doubles by default, drawn on the device. `generator` is a CPU's."""
    import torch

    if on_cuda():
        seed = int(torch.randint(1 << 62, (), generator=generator))
        generator = torch.Generator("cuda").manual_seed(seed)
    return torch.rand(count, generator=generator, dtype=dtype or torch.float64, device=torch_device())


def to_kernel(tensor: "torch.Tensor") -> Any:
    """A flat Dr.Jit array that shares the tensor's memory where the device allows it."""
    import mitsuba as mi
    import torch

    flat = tensor.detach().reshape(-1)
    # Dr.Jit must never borrow its own memory back. It frees what it borrowed on a thread that holds the GIL, which
    # would then need Dr.Jit's lock, while a frozen call holds that lock and waits for the GIL.
    borrowed = getattr(flat.untyped_storage(), "owned_by_drjit", False)
    # A slice, or numpy's memory, may begin between two packets. Then CUDA refuses a load, and on a CPU the last
    # packet can reach into a page that is not there. Either ends the process.
    if borrowed or flat.data_ptr() % PACKET_BYTES:
        flat = flat.clone()
    return mi.Float(flat) if flat.is_floating_point() else mi.UInt32(mi.Int32(flat.to(torch.int32)))


def to_vectors(tensor: "torch.Tensor") -> Any:
    """A (3 or 4, lanes) tensor as a Dr.Jit vector, in memory of its own."""
    import mitsuba as mi

    return (mi.Vector3f if len(tensor) == 3 else mi.Vector4f)(*(to_kernel(row.clone()) for row in tensor))


def to_torch(array: Any) -> "torch.Tensor":
    """A Dr.Jit array as (lanes,), or a vector of them as (components, lanes)."""
    import drjit as dr

    tensor = array.torch()
    dr.sync_thread()
    tensor.untyped_storage().owned_by_drjit = True  # for `to_kernel`; every view shares the storage
    return tensor.to(torch_device())
