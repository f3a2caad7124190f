"""Packed tables: what the host writes under a name is what a kernel reads under it."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Float, Vec2, Vec3, upload
from unbake_kernels.core.records import load, pack


@dataclass
class Sample:
    uv: Vec2
    normal: Vec3  # it lies across two rows
    shared: Float
    unset: Float


def test_fields_come_back_by_name():
    random = np.random.default_rng(0)
    uv, normal = random.random((5, 2), np.float32), random.random((5, 3), np.float32)
    table = pack(Sample, 5, normal=normal, shared=7, uv=uv)
    found = load(Sample, upload(table), mi.UInt32(4, 0, 2), mi.Bool(True, False, True))
    assert table.shape == (5, 8)
    np.testing.assert_array_equal(found.uv.numpy().T, [uv[4], (0, 0), uv[2]])
    np.testing.assert_array_equal(found.normal.numpy().T, [normal[4], (0, 0, 0), normal[2]])
    assert found.shared.numpy().tolist() == [7, 0, 7] and not found.unset.numpy().any()
