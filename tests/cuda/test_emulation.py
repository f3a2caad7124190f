"""The emulation refuses what CUDA refuses, or the other tests here would show nothing."""

import mitsuba as mi
import numpy as np
import pytest
import torch
from emulation import GIGABYTE, Breach

from unbake.device import to_kernel, to_torch
from unbake_kernels.core.arrays import upload


class Forgetful(torch.autograd.Function):
    @staticmethod
    def forward(_, x):
        return x.clone()

    @staticmethod
    def backward(_, gradient):
        return gradient * torch.ones(8)


REFUSED = {
    "sum": lambda on, off: on + off,
    "sum of a view": lambda on, off: off[:4] * on.view(2, 4)[0],
    "in place": lambda on, off: off[0].add_(on[0]),
    "cat": lambda on, off: torch.stack([on[0], off[0]]),
    "numpy": lambda on, off: on.numpy(),
    "array": lambda on, off: np.asarray(on * 2),
    "from a kernel": lambda on, off: to_torch(upload(off.numpy())) - off,
    "index": lambda on, off: off[on.long()],
    "index_select": lambda on, off: on.index_select(0, off.long()),
    "scatter": lambda on, off: on.__setitem__(on.long(), off),
    "generator": lambda on, off: torch.rand(4, device="cuda", generator=torch.Generator()),
    "its generator": lambda on, off: torch.rand(4, generator=torch.Generator("cuda")),
    "integer product": lambda on, off: on.long() @ on.long(),
    "gradient": lambda on, off: on.requires_grad_().sum().backward() or on.grad + off,
    "backward": lambda on, off: Forgetful.apply(on.requires_grad_()).sum().backward(),
    "sparse": lambda on, off: on.diag().to_sparse() @ off[:, None],
}


@pytest.mark.parametrize("case", REFUSED)
def test_it_refuses(card, case):
    with pytest.raises(Breach):
        REFUSED[case](torch.ones(8, device="cuda"), torch.ones(8))
    Breach.raised.clear()


def test_it_allows_what_cuda_allows(card):
    off = torch.arange(8.0)
    on = off.cuda()
    on[:2] = off[6:]
    assert (on * off[2])[off[:3].long()].cpu().numpy().tolist() == [12, 14, 4]
    assert off[0] == 0 and on.device.type == "cuda" and on.new_tensor([1]).is_cuda and not on.cpu().is_cuda


def test_its_memory_runs_out_and_comes_back(card):
    card.memory = GIGABYTE >> 10
    first = torch.empty(card.memory // 8, device="cuda")
    assert torch.cuda.mem_get_info()[0] == card.memory // 2 and np.isnan(first.cpu().numpy()).all()
    with pytest.raises(torch.OutOfMemoryError):
        first.double()
    del first
    assert card.used == 0


def test_a_slice_reaches_a_kernel_at_an_aligned_address(card):
    values = torch.arange(9.0, device="cuda")[1:]
    mi.Float(values)
    assert "misaligned" in Breach.raised[0]
    Breach.raised.clear()
    assert list(to_kernel(values)) == list(range(1, 9))
