"""On Metal torch stays on the CPU, so it shares no memory with the kernels: every array is copied on its way."""

import drjit as dr
import pytest
import torch
from watching import apart

from unbake import device_check, selftest
from unbake.diagnosis.scenes import still_life
from unbake.diagnosis.timings import tiny_jobs


def unshare(patch):
    export, as_torch, as_numpy = torch.Tensor.__dlpack__, dr.ArrayBase.torch, dr.ArrayBase.numpy
    copies = []

    def exported(tensor, **options):
        copies.append(tensor.numel())
        return export(tensor.clone(), **options)

    patch.setattr(torch.Tensor, "__dlpack__", exported)
    patch.setattr(dr.ArrayBase, "torch", lambda array: as_torch(array).clone())
    patch.setattr(dr.ArrayBase, "numpy", lambda array: as_numpy(array).copy())
    return copies


@pytest.mark.whole_pass
def test_no_result_depends_on_shared_memory(monkeypatch, tmp_path):
    def results():
        jobs = tiny_jobs(still_life(), tmp_path, "cpu")
        return selftest.measure(), jobs["reconstruct"](steps=40).recovery.materials[0].base_color.mean((0, 1))

    shared, color = results()
    copies = unshare(monkeypatch)
    copied, copied_color = results()
    assert copies and max(device_check.deviations(copied, shared).values()) < 0.005
    assert apart(copied_color, color) < 0.03
