import pytest
from emulation import Breach, Card, emulating

from unbake import device, device_check


@pytest.fixture
def untested_card(tmp_path_factory, monkeypatch):
    """An emulated card, in the computer of a user who has never run Unbake."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    with emulating(Card()) as card:
        yield card
        device.use("cpu")
    swallowed = list(Breach.raised)
    Breach.raised.clear()
    assert not swallowed


@pytest.fixture
def card(untested_card, monkeypatch):
    """The same after its self-test, which has tests of its own."""
    with monkeypatch.context() as patch:
        patch.setattr(device_check, "fault_of", lambda *_: None)
        assert device.select() == "cuda"
    return untested_card
