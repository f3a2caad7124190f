from dataclasses import replace

import pytest
from emulation import Breach, Card, emulating
from watching import SCENE, watching_steps

from unbake import api, device, device_check
from unbake.diagnosis.timings import tiny_jobs
from unbake.formats.settings import RenderSettings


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


@pytest.fixture(scope="module")
def traced():
    """On the CPU, with all the light and with the lamp's alone."""
    return [
        api.render(scene, RenderSettings(device="cpu", samples=128))
        for scene in (SCENE, replace(SCENE, world=None))
    ]


@pytest.fixture
def steps(card):
    with watching_steps(card) as watched:
        yield watched
    if watched.copies:
        watched.assert_free_of_copies()


@pytest.fixture
def jobs(steps, tmp_path):
    return tiny_jobs(SCENE, tmp_path, "cuda")
