"""An environment that pip made has no LLVM until its first job."""

import sys

import pytest

from unbake.formats.errors import UnbakeError
from unbake.install import llvm


@pytest.mark.parametrize("variable", ["", llvm.OFFLINE, llvm.VARIABLE])
def test_it_fetches_llvm_unless_the_user_has_said_otherwise(monkeypatch, variable):
    def install():
        raise UnbakeError("Could not download it.")

    monkeypatch.delitem(sys.modules, "drjit")
    monkeypatch.setattr(llvm, "works", lambda: False)
    monkeypatch.setattr(llvm, "install", install)
    for name in (llvm.OFFLINE, llvm.VARIABLE):
        monkeypatch.setenv(name, "1" * (name == variable))
    llvm.provide((warnings := []).append)
    assert [text.split()[0] for text in warnings] == ([] if variable else ["No", "Could"])
