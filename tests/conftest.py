import os
from dataclasses import replace

import pytest

from unbake import device, kept

THREAD_LIMITS = ("UNBAKE_THREADS", "OMP_NUM_THREADS")  # Dr.Jit's; torch's and numpy's

# Workers that share the cores would spend a third of them on threads that spin. Their children inherit this.
if workers := int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0)):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    os.environ.update(dict.fromkeys(THREAD_LIMITS, str(max(cores // workers, 1))))

os.environ[kept.ROOM] = "0"  # no test may depend on what another has left
pytest.register_assert_rewrite("blender_scenes")
device.select("cpu")


@pytest.fixture(scope="session", autouse=True)
def _device(request, tmp_path_factory):
    if not request.config.getoption("--on-emulated-card"):
        yield
        return
    from emulation import Card, emulating

    with pytest.MonkeyPatch.context() as patch, emulating(Card(binds_tests=False)):
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr("unbake.device_check.fault_of", lambda *_: None)  # `tests/cuda` has the self-test
        assert device.select() == "cuda"
        yield


@pytest.fixture
def kept_folder(monkeypatch, tmp_path):
    """Runs keep their work there, however quick it was."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv(kept.ROOM, "1")
    monkeypatch.setattr(kept, "WORTH_KEEPING", 0)
    return tmp_path / "cache" / "unbake" / "kept"


def pytest_collection_modifyitems(items):
    """The slowest files first, so that the processes that share them end together."""
    names = (
        "fit",
        "extension",
        "gate",
        "methods",
        "processes",
        "light",
        "real_photos",
        "reconstruct",
        "agreement",
        "gradients",
        "jobs",
        "self_test",
        "memory",
        "cli",
        "free_view",
        "relight",
        "resume",
        "mirres",
        "pose",
        "radiosity",
        "solve",
        "faults",
        "batch",
        "outlines",
        "volumes",
        "gather",
        "outputs",
        "far_scenes",
    )
    slowest = [f"test_{name}.py" for name in names]
    items.sort(key=lambda item: [*slowest, item.path.name].index(item.path.name))


def pytest_addoption(parser):
    parser.addoption("--on-emulated-card", action="store_true", help="run tests of a CPU on an emulated GPU")
    parser.addoption("--blender-python", action="append", default=[], help="another Python that has bpy")
    parser.addoption(
        "--install-backend", action="store_true", help="also test Install Backend, which downloads"
    )


def _small_importance_map(scene, *_):
    """Cycles would take seconds to build one of full size for each picture, however small the world's image."""
    if scene.world:
        scene.world.cycles.sampling_method, scene.world.cycles.sample_map_resolution = "MANUAL", 64


@pytest.fixture
def all_threads(monkeypatch):
    """Child processes use every core, as a user's do, so that a race or a deadlock can show."""
    for name in THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def brief_light_solve(monkeypatch):
    """Two short rounds in place of ten, for a test that passes through the solve but does not judge its light."""
    from unbake.recover import study

    whole = study._light_config
    monkeypatch.setattr(study, "_light_config", lambda *given: replace(whole(*given), rounds=2, steps=20))


@pytest.fixture
def progress_by_stage(monkeypatch):
    """A monitor gets each stage's own progress in place of the whole job's, so that it can stop one halfway."""
    monkeypatch.setattr("unbake.monitor.Span.progress", lambda span, *told: span.whole.progress(*told))


@pytest.fixture
def coarse_bakes(monkeypatch):
    """Still several texels for each pixel of the `scene`'s pictures."""
    monkeypatch.setattr("unbake_blender.export.bake.TEXELS_A_METRE", 32)
    monkeypatch.setattr("unbake_blender.export.bake.SMALLEST", 128)
    monkeypatch.setattr("unbake_blender.export.world.PANORAMA_WIDTH", 256)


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
