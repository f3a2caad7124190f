"""Instances that stay instances must look as they do when every one of them is stored."""

import subprocess
import sys
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from bundles import bundle_of, camera, material, mesh_of, quad
from proxy_scenes import assert_matches, lamp, traced
from unbake import api, copies, memory
from unbake.formats.bundle import Film, Instance, Material
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import Lighting, matrix_from_euler, placement
from unbake.formats.proxy import PROXY
from unbake.formats.settings import ProxySettings, RadiositySettings, RenderSettings
from unbake.formats.shader import Graph, Node, Socket
from unbake.render import render
from unbake.triangles import flatten
from unbake_kernels.core.arrays import FAR, upload
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import intersect, occluded

KEY = lamp(at=(0.5, -1, 2), power=(60, 60, 60), radius=0.2)


@pytest.fixture
def copied(monkeypatch):
    monkeypatch.setattr(copies, "STORED_REPEATS", 0)


def bush(random, leaves, materials):
    corners = random.uniform(-0.2, 0.2, (leaves, 1, 3)) + random.normal(0, 0.09, (leaves, 3, 3))
    mesh = mesh_of(
        corners.reshape(-1, 3), np.arange(3 * leaves).reshape(-1, 3), 0, random.random((leaves, 3, 2), "f")
    )
    return replace(mesh, materials=materials, slots=np.arange(leaves, dtype=np.int32) % len(materials))


def garden(count=23):
    """Two kinds of bush on a floor: turned, stretched, every third a mirror image, and one pressed flat."""
    random = np.random.default_rng(0)
    meshes = [quad((-2, -2, 0), (4, 0, 0), (0, 4, 0), 0), bush(random, 70, (1, 2)), bush(random, 30, (2,))]
    materials = [
        material("floor", 0.7),
        material("leaf", (0.2, 0.8, 0.2)),
        material("bloom", (0.9, 0.3, 0.2)),
    ]
    bundle = bundle_of(meshes[:1], materials, [camera("view", (0, -3, 2), (0, 0, 0), 0.9)], lamps=[KEY])
    for index in range(count):
        scale = random.uniform(0.8, 1.3, 3) * (1 if index % 3 else -1, 1, 0 if index == 4 else 1)
        matrix = placement(
            (*random.uniform(-1.2, 1.2, 2), 0.3), matrix_from_euler(random.uniform(0, 6, 3)) * scale
        )
        bundle.instances.append(Instance(f"bush {index}", 1 + index % 2, matrix))
    return replace(bundle, meshes=meshes, film=Film(64, 48, max_bounces=12))


@pytest.mark.parametrize("count", [3, 6, 23, 300])
def test_rays_meet_copies_where_they_meet_stored_triangles(copied, count):
    bundle, random = garden(count), np.random.default_rng(1)
    origins, directions = random.uniform(-1.3, 1.3, (3, 20_000)), random.normal(size=(3, 20_000))
    directions[:2, :2000] = 0
    lengths = np.where(np.arange(20_000) % 2, FAR, random.uniform(0, 1, 20_000))
    rays = Rays(*(mi.Vector3f(*map(upload, x)) for x in (origins, directions)), upload(lengths))
    rays.direction = dr.normalize(rays.direction)
    stored, few = flatten(bundle), flatten(bundle, copies.choose_originals(bundle))
    assert len(few.areas) <= 2 + 70 + 30 + 70 and len(few.areas) < len(stored.areas)
    assert (few.part_instances == stored.part_instances).all()
    assert few.areas.sum() + few.repeats.areas.sum() == pytest.approx(stored.areas.sum(), rel=0.01)
    found = []
    for triangles in (stored, few):
        geometry = triangles.geometry()
        hit = intersect(geometry.caster, rays)
        s = geometry.surface(hit.triangle, hit.barycentric, rays.direction)
        flags = mi.Float(s.backfacing), mi.Float(s.part), mi.Float(s.material)
        columns = (
            hit.distance,
            *s.position,
            *s.normal,
            *s.face_normal,
            *s.uv,
            *dr.normalize(s.tangent),
            *flags,
        )
        columns = [dr.select(hit.valid, x, 0) for x in columns] + [
            mi.Float(occluded(geometry.caster, rays, True))
        ]
        dr.eval(columns)
        found.append(np.array([x.numpy() for x in columns]))
    assert found[0][-1].mean() > 0.1
    assert (np.abs(found[0] - found[1]).max(0) > 0.01).mean() < 1e-3  # rays along an edge


def test_a_small_scene_and_what_gives_light_are_stored(monkeypatch):
    bundle = garden()
    assert copies.choose_originals(bundle) is None
    monkeypatch.setattr(copies, "STORED_REPEATS", 0)
    bundle.materials[1] = material("leaf", emission=1)
    originals = copies.choose_originals(bundle)
    assert {bundle.instances[i].mesh for i in np.flatnonzero(originals != np.arange(len(originals)))} == {2}


def test_nodes_see_each_copy_as_an_object_of_its_own(monkeypatch):
    bundle = garden()
    color = Socket("Color", node=0, output="Object")
    output = Node("OUTPUT", (Socket("Surface", node=1, output="BSDF"),))
    diffuse = Node("BSDF_DIFFUSE", (color, Socket("Roughness", (0.0,))))
    bundle.materials[2] = Material("bloom", graph=Graph((Node("GEOMETRY", ()), diffuse, output)))
    expected = render(bundle, RenderSettings(samples=128, denoise=True))
    monkeypatch.setattr(copies, "STORED_REPEATS", 0)
    assert_matches(render(bundle, RenderSettings(samples=128, denoise=True)), expected, 40, 0.01)


@pytest.mark.parametrize("free_view", [False, True])
def test_a_proxy_relights_copies(monkeypatch, tmp_path, free_view):
    expected = traced(garden(), [KEY])
    monkeypatch.setattr(copies, "STORED_REPEATS", 0)
    api.train_proxy(garden(), tmp_path / "a.proxy", ProxySettings(steps=3, free_view=free_view))
    monkeypatch.undo()  # the file says which are copies
    proxy = PROXY.load(tmp_path / "a.proxy")
    assert len((proxy.free or proxy.transfer).cuts) < 200
    assert_matches(api.open_proxy(tmp_path / "a.proxy").render(Lighting([KEY])), expected, 28, 0.04)


def test_baked_light_lights_copies(copied, tmp_path):
    api.bake_light(garden(), tmp_path / "a.light", RadiositySettings(minutes=0.1, steps=100))
    found = api.render(garden(), RenderSettings(samples=16), cache=tmp_path / "a.light")
    assert_matches(found, traced(garden(), [KEY]), 22, 0.1)


def test_what_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(memory, "installed_bytes", lambda: 100_000)
    with pytest.raises(UnbakeError, match=r"triangles need about .* GB of memory.* Decimate"):
        render(garden(), RenderSettings())


@pytest.mark.skipif(sys.platform != "linux", reason="control groups and this limit are Linux's")
def test_a_cap_on_memory_counts(monkeypatch, tmp_path):
    code = (
        "import resource; from unbake.memory import spare_bytes;"
        "resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)); print(spare_bytes())"
    )
    assert 0 < float(subprocess.check_output([sys.executable, "-c", code])) < 1 << 30
    (tmp_path / "jobs/mine").mkdir(parents=True)
    texts = {"cgroup": "0::/jobs/mine\n", "statm": "0 0 0 0 0 0 0", "jobs/mine/memory.max": "max"}
    for name, text in (texts | {"jobs/memory.max": "12345\n"}).items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "OWN", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.spare_bytes() == 12345
