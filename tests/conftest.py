import pytest

from unbake import device

pytest.register_assert_rewrite("blender_scenes")
device.select("cpu")


def pytest_addoption(parser):
    parser.addoption("--blender-python", action="append", default=[], help="another Python that has bpy")
    parser.addoption(
        "--install-backend", action="store_true", help="also test Install Backend, which downloads"
    )


@pytest.fixture
def scene():
    """An empty scene in real Blender, set up for small, unbiased Cycles renders."""
    from blender_scenes import empty_scene

    return empty_scene()
