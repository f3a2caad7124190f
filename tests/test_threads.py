"""The limit on the kernels' threads."""

import drjit as dr
import pytest

from unbake import device


@pytest.mark.parametrize(("limit", "threads"), [("2", 2), ("64", 3), ("0", 3), ("all", 3)])
def test_the_variable_only_ever_lowers_the_count(monkeypatch, limit, threads):
    before = dr.thread_count()
    with monkeypatch.context() as patch:
        patch.setenv("UNBAKE_THREADS", limit)
        dr.set_thread_count(3)
        device.use("cpu")
    found = dr.thread_count()
    dr.set_thread_count(before)
    device.use("cpu")
    assert found == threads
