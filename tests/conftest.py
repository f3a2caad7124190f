import pytest

from unbake import device

pytest.register_assert_rewrite("blender_scenes")
device.select("cpu")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that the processes that share them end together."""
    names = (
        "extension",
        "gate",
        "fit",
        "reconstruct",
        "mirres",
        "radiosity",
        "real_photos",
        "faults",
        "batch",
        "agreement",
        "cli",
        "solve",
        "relight",
        "gradients",
        "volumes",
    )
    slowest = [f"test_{name}.py" for name in names]
    items.sort(key=lambda item: [*slowest, item.path.name].index(item.path.name))


def pytest_addoption(parser):
    parser.addoption("--blender-python", action="append", default=[], help="another Python that has bpy")
    parser.addoption(
        "--install-backend", action="store_true", help="also test Install Backend, which downloads"
    )


def _small_importance_map(scene, *_):
    """Cycles would take seconds to build one of full size for each picture, however small the world's image."""
    if scene.world:
        scene.world.cycles.sampling_method, scene.world.cycles.sample_map_resolution = "MANUAL", 64


@pytest.fixture
def scene():
    """An empty scene in real Blender, set up for small, unbiased Cycles renders."""
    import bpy

    from blender_scenes import empty_scene

    handler = bpy.app.handlers.persistent(_small_importance_map)
    scene = empty_scene()
    bpy.app.handlers.render_init.append(handler)
    yield scene
    bpy.app.handlers.render_init.remove(handler)
