import pytest


@pytest.fixture(autouse=True)
def _own_ledger(monkeypatch, tmp_path_factory):
    """The files that other tests have made are not to count as Unbake's here."""
    ledger = tmp_path_factory.mktemp("made")
    monkeypatch.setattr("unbake.jobs.outputs._ledger", lambda: ledger)
