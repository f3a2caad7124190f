"""An NVIDIA card that is not there. The product runs unchanged: the libraries under it report CUDA.

The kernels run on LLVM, and torch on the CPU under CUDA's rules. So this shows nothing of OptiX, of a driver or of
the speed. Child processes of the backend get the same card.
"""

import contextlib
import json
import os
from pathlib import Path
from unittest import mock

import drjit as dr
import mitsuba as mi
import numpy as np
import pyoidn
import torch
from torch.autograd.function import BackwardCFunction

from unbake import device
from unbake.install import nvidia

from .card import GIGABYTE, Breach, Card, behind_the_scenes, is_on_card, put_on
from .rules import CudaRules, Generator

__all__ = ["GIGABYTE", "Breach", "Card", "emulating"]

VARIABLE = "UNBAKE_EMULATED_CARD"  # read by site/sitecustomize.py
CAPABILITY = (8, 9)


def _torch(card):
    backward, group = BackwardCFunction.apply, torch._C._group_tensors_by_device_and_dtype

    def apply(context, *gradients):
        """The rules pause within `backward`, but the product's own functions are held to them."""
        if not device.on_cuda():
            return backward(context, *gradients)
        with behind_the_scenes():
            for gradient in gradients:
                if gradient is not None:
                    put_on(card, gradient)
        with CudaRules(card):
            results = backward(context, *gradients)
        with behind_the_scenes():
            tensors = [x for x in (results if isinstance(results, tuple) else [results]) if x is not None]
            if not all(map(is_on_card, tensors)):
                raise Breach("a backward pass returns a gradient on the host")
        return results

    def grouped(lists, with_indices):
        """Optimisers sort their tensors by device, in C++."""
        groups = group(lists, with_indices)
        return {(found[0][0][0].device, dtype): found for (_, dtype), found in groups.items()}

    yield mock.patch.object(torch._C, "_group_tensors_by_device_and_dtype", grouped)
    yield mock.patch.multiple(
        torch.cuda,
        is_available=lambda: True,
        device_count=lambda: 1,
        set_device=lambda index: None,
        get_device_name=lambda index=None: card.name,
        get_device_capability=lambda index=None: CAPABILITY,
        mem_get_info=lambda index=None: (card.memory - card.used, card.memory),
    )
    yield mock.patch.object(
        torch, "from_numpy", lambda array, real=torch.from_numpy: real(array)[...]
    )  # so the rules see it
    yield mock.patch.object(torch, "Generator", Generator)
    yield mock.patch.object(BackwardCFunction, "apply", apply)
    yield torch.autograd.set_multithreading_enabled(True)  # as a new process has it
    yield CudaRules(card)


def _kernels(card):
    """Dr.Jit's arrays are on the card while Mitsuba's variant is CUDA's."""
    variant, set_variant, load_dict = mi.variant, mi.set_variant, mi.load_dict
    chosen, has_backend, backend_v = [variant()], dr.has_backend, dr.backend_v
    as_torch, as_numpy = dr.ArrayBase.torch, dr.ArrayBase.numpy

    def choose(name):
        chosen[0] = name
        set_variant(name.replace("cuda", "llvm"))

    def load(description):
        with mock.patch.object(mi, "variant", variant):  # the loader goes by the variant's name
            return load_dict(description)

    def to_torch(array):
        with behind_the_scenes():
            tensor = as_torch(array)
            dr.sync_thread()  # as CUDA's default stream would
            return put_on(card, tensor, counted=False) if device.on_cuda() else tensor

    def to_numpy(array):
        values = as_numpy(array)
        card.copied(values.nbytes)
        return values.copy() if device.on_cuda() else values  # writing to it would not reach the card

    def backend(array):
        found = backend_v(array)
        return dr.JitBackend.CUDA if found == dr.JitBackend.LLVM and device.on_cuda() else found

    yield mock.patch.multiple(mi, set_variant=choose, variant=lambda: chosen[0], load_dict=load)
    yield mock.patch.object(dr, "has_backend", lambda one: one == dr.JitBackend.CUDA or has_backend(one))
    yield mock.patch.multiple(dr.ArrayBase, torch=to_torch, numpy=to_numpy)
    yield mock.patch("unbake_kernels.fields.mlp.dr", _Except(dr, backend_v=backend))
    yield mock.patch("unbake_kernels.core.arrays.np", _Except(np, asarray=_uploading(card)))


class _Except:
    """A module with a few other attributes, for one of its users."""

    def __init__(self, module, **attributes):
        vars(self).update(attributes, _module=module)

    def __getattr__(self, name):
        return getattr(self._module, name)


def _uploading(card):
    def asarray(values):
        array = np.asarray(values)
        card.copied(4 * array.size)
        return array

    return asarray


def _denoiser(card):
    denoise = pyoidn.denoise

    def anywhere(*layers, **options):
        if isinstance(layers[0], np.ndarray):
            return denoise(*layers, **options)
        with behind_the_scenes():
            if len(set(map(is_on_card, layers))) > 1:
                raise Breach("the denoiser's layers are on different devices")
            clean = denoise(*layers, **options)
            if not is_on_card(layers[0]):
                return clean
            card.operations.add(("denoise", str(clean.dtype), str(clean.layout)))
            return put_on(card, clean)

    return mock.patch.object(pyoidn, "denoise", anywhere)


def _for_children(card):
    here = Path(__file__).parent
    paths = [str(here / "site"), str(here.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    state = json.dumps({"memory": card.memory, "hidden": card.hidden, "driver": card.driver})
    return mock.patch.dict(os.environ, {VARIABLE: state, "PYTHONPATH": os.pathsep.join(paths)})


@contextlib.contextmanager
def emulating(card):
    """The card is in the machine. It is the product's business to choose it."""
    listed = mock.patch.object(
        nvidia, "cards", lambda: [nvidia.Card(card.name, CAPABILITY, tuple(card.driver), card.memory)]
    )
    with contextlib.ExitStack() as stack:
        stack.callback(device.available.cache_clear)
        for part in (listed, _for_children(card), _denoiser(card), *_kernels(card), *_torch(card)):
            stack.enter_context(part)
        device.available.cache_clear()
        yield card
