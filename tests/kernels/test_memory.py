"""Memory that passes between torch and Dr.Jit."""

import gc

import drjit as dr
import mitsuba as mi
import torch

from unbake.device import to_kernel, to_torch


def test_a_tensor_is_shared_but_dr_jit_never_borrows_its_own_memory():
    """Freeing that would deadlock a frozen call, once in a long while."""
    own = torch.ones(1024)
    lent = to_torch(dr.opaque(mi.Float, 1, 2048)).view(2, -1)[0]
    gc.collect()
    shared = to_kernel(own)
    copied = to_kernel(lent)
    own += 1
    lent += 1
    assert shared.numpy().min() == 2
    assert copied.numpy().max() == 1
