import pytest

from bundles import lit_box
from unbake import api
from unbake.cli import main
from unbake.formats.bundle import BUNDLE
from unbake.formats.settings import RenderSettings
from unbake.images import write_image


@pytest.fixture
def unbake(capsys):
    """Runs a command, and returns its exit code with all that it printed."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def box(tmp_path, tmp_path_factory, monkeypatch):
    """A bundle with two photos beside it, for a user who has made no file yet."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    BUNDLE.save(scene := lit_box(), tmp_path / "box")
    for view in scene.cameras[:2]:
        write_image(
            tmp_path / "photos" / f"{view.name}.exr",
            api.render(scene, RenderSettings(samples=16), camera=view.name),
        )
    return tmp_path / "box"
