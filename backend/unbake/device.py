"""Choosing the device. Call `select` before importing anything that imports Dr.Jit or torch."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import __version__, device_check
from .formats.errors import UnbakeError
from .install import llvm

if TYPE_CHECKING:
    import torch

VARIANTS = {"cuda": "cuda_ad_rgb", "metal": "metal_ad_rgb", "cpu": "llvm_ad_rgb"}
NO_LLVM = "Computing on the CPU needs LLVM 16 or later, and none works here. Run `unbake doctor --fix`."
IDLE_SECONDS = 10.0  # after which a waiting worker calls `release_memory`


@functools.cache
def available() -> tuple[str, ...]:
    """The devices that work, best first."""
    # torch's idle threads would otherwise spin on the cores that the kernels need next.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    has_llvm = llvm.works()
    import drjit as dr
    import mitsuba as mi
    import torch

    ready = {
        "cuda": torch.cuda.is_available() and dr.has_backend(dr.JitBackend.CUDA),
        "metal": dr.has_backend(dr.JitBackend.Metal),
        "cpu": has_llvm,
    }
    return tuple(name for name, variant in VARIANTS.items() if ready[name] and variant in mi.variants())


def _pass_mark(name: str) -> Path:
    """A file that says that the device has passed its self-test, with this hardware and these libraries."""
    import torch

    hardware = (
        (torch.cuda.get_device_name(), torch.version.cuda)
        if torch.cuda.is_available()
        else platform.platform()
    )
    versions = [importlib.metadata.version(package) for package in ("torch", "drjit", "mitsuba")]
    return (
        Path(sys.prefix) / f"unbake-{name}-{zlib.crc32(repr((__version__, hardware, versions)).encode()):08x}"
    )


@functools.cache
def fault_of(name: str) -> str | None:
    """Why a GPU is not to be trusted. It is tested until it has passed once."""
    if name == "cpu" or _pass_mark(name).exists():
        return None
    if not (fault := device_check.fault_of(name, "cpu" in available())):
        with contextlib.suppress(OSError):
            _pass_mark(name).touch()
    return fault


def select(name: str = "auto", warn: Callable[[str], None] = warnings.warn) -> str:
    """Make the kernels run on that device, and return its name. One that fails gives way to the CPU."""
    devices = available()
    if not devices or (name == "cpu" and name not in devices):
        raise UnbakeError(NO_LLVM)
    if name not in (*devices, "auto"):
        raise UnbakeError(
            f"There is no working {name} device here. Use {devices[0]}, or see `unbake doctor`."
        )
    name = devices[0] if name == "auto" else name
    if fault := fault_of(name):
        if "cpu" not in devices:
            raise UnbakeError(f"The {name} device fails its self-test: {fault}. {NO_LLVM}")
        warn(
            f"The {name} device fails its self-test ({fault}), so the CPU is used. Update the graphics driver."
        )
        name = "cpu"
    return use(name)


def release_memory() -> None:
    """Give back what the allocators hold in reserve."""
    import drjit as dr
    import torch

    dr.flush_malloc_cache()
    torch.cuda.empty_cache()
    if tinycudann := sys.modules.get("tinycudann"):
        tinycudann.free_temporary_memory()


def use(name: str) -> str:
    """`select` without its checks."""
    available()
    import drjit as dr
    import mitsuba as mi

    mi.set_variant(VARIANTS[name])
    mi.set_log_level(mi.LogLevel.Error)
    # On a CPU, a copy of each gradient buffer for each thread is four times faster than atomic adds.
    dr.set_expand_threshold((1 << 27) // max(dr.thread_count(), 1))
    return name


def on_cuda() -> bool:
    return "mitsuba" in sys.modules and sys.modules["mitsuba"].variant() == VARIANTS["cuda"]


def torch_device() -> "torch.device":
    import torch

    return torch.device("cuda" if on_cuda() else "cpu")


def uniform(count: int, generator: "torch.Generator") -> "torch.Tensor":
    """Doubles in [0, 1), drawn on the device. `generator` is a CPU's."""
    import torch

    if on_cuda():
        seed = int(torch.randint(1 << 62, (), generator=generator))
        generator = torch.Generator("cuda").manual_seed(seed)
    return torch.rand(count, generator=generator, dtype=torch.float64, device=torch_device())


def to_kernel(tensor: "torch.Tensor") -> Any:
    """A flat Dr.Jit array that shares the tensor's memory where the device allows it."""
    import mitsuba as mi
    import torch

    flat = tensor.detach().reshape(-1)
    # Dr.Jit must never borrow its own memory back. It frees what it borrowed on a thread that holds the GIL, which
    # would then need Dr.Jit's lock, while a frozen call holds that lock and waits for the GIL.
    if getattr(flat.untyped_storage(), "owned_by_drjit", False):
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
