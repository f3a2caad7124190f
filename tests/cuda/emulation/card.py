"""The emulated card: which tensors are on it, how full it is, and what crosses to and from the host."""

import collections
import contextlib
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import torch

GIGABYTE = 1 << 30
PRODUCT = ("unbake", "unbake_kernels")
LIBRARIES = ("emulation", "torch", "numpy", "scipy")
PLUMBING = ("unbake.device", "unbake_kernels.core.arrays")  # whoever calls these has asked for the copy


class Breach(AssertionError):
    """What real CUDA would refuse. No `except RuntimeError` in the product can swallow it."""

    raised: ClassVar = []  # Dr.Jit's bindings can, so each is kept for a look at the end

    def __init__(self, message):
        super().__init__(message)
        self.raised.append(message)


@dataclass
class Card:
    memory: int = 8 * GIGABYTE
    hidden: int = (
        0  # bytes that the driver calls free and yet will not give, as when another program takes them
    )
    driver: tuple = (580, 65)
    name: str = "Emulated GeForce"
    binds_tests: bool = True  # or only the product: a test for a CPU finds its own tensors on the card
    used: int = 0  # by torch. Dr.Jit's own arrays are not counted
    peak: int = 0
    copies: collections.Counter = field(default_factory=collections.Counter)  # bytes, by the line that asked
    operations: set = field(default_factory=set)  # names of torch's functions that ran on it, with the types

    def allocate(self, size):
        if self.used + size > self.memory - self.hidden:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
        self.used += size
        self.peak = max(self.peak, self.used)

    def spares_the_caller(self):
        frame = sys._getframe(1)
        while not self.binds_tests and _package(frame) in LIBRARIES:
            frame = frame.f_back
        return not self.binds_tests and _package(frame) not in PRODUCT

    def refuse(self, message):
        if not self.spares_the_caller():
            raise Breach(message)

    def copied(self, size):
        frame = sys._getframe(1)
        while frame:
            module = frame.f_globals.get("__name__", "")
            if _package(frame) in PRODUCT and module not in PLUMBING:
                self.copies[f"{Path(*module.split('.'))}.py:{frame.f_lineno}"] += size
                return
            frame = frame.f_back


def _package(frame):
    return frame.f_globals.get("__name__", "").partition(".")[0]


class _Allocation:
    """It hangs on a storage, which all views of a tensor share, and goes with it."""

    def __init__(self, card, size):
        self.card, self.size = card, 0
        card.allocate(size)
        self.size = size

    def __del__(self):
        self.card.used -= self.size


def holder(tensor):
    """A sparse tensor has no storage."""
    return tensor.untyped_storage() if tensor.layout is torch.strided else tensor


def is_on_card(tensor):
    return hasattr(holder(tensor), "allocation")


def put_on(card, tensor, counted=True):
    place = holder(tensor)
    if not hasattr(place, "allocation"):
        place.allocation = _Allocation(card, _bytes(tensor) if counted else 0)
    return tensor


def _bytes(tensor):
    if tensor.layout is torch.strided:
        return tensor.untyped_storage().nbytes()
    return tensor._nnz() * (tensor.element_size() + 8)


@contextlib.contextmanager
def behind_the_scenes():
    """Within it, tensors show that they are on the CPU."""
    with torch._C.DisableTorchFunction():
        yield
