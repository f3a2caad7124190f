"""A scene far from the origin is exported around a zero of its own, and all that comes back lands in its world."""

from dataclasses import replace

import bpy
import numpy as np
import pytest
from mathutils import Matrix

from blender_scenes import add, lamp, primitive, principled, psnr, stage
from bundles import IDENTITY, bundle_of, camera, cube, lit_box, material, quad
from unbake.formats.bundle import Bundle, Instance
from unbake.formats.lights import placement
from unbake.formats.origin import ZERO
from unbake.formats.proxy import ProxyInfo
from unbake.formats.radiosity import CacheInfo, alike
from unbake.formats.reconstruction import Reconstruction, Solid
from unbake.formats.result import RecoveredMaterial, RecoveredMesh, Recovery
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export.scene import export_scene
from unbake_blender.reconstruct.build import add_reconstruction
from unbake_blender.relight import lighting
from unbake_blender.writeback import switch
from unbake_blender.writeback.apply import apply_recovery

FAR = np.array([500_000.0, -300_002.0, 0.0])
ORIGIN = (500_000.0, -300_000.0, 0.0)


def room(scene):
    """Its positions are multiples of 1/32, which single precision still holds at `FAR`."""
    stage().location.z = 0.875
    primitive("cube", principled()[0], size=11, location=(0, 0, 4))
    lamp(position=(2, -1.5, 3))
    scene.camera.location = 0.625, -5, 2.625
    return scene


def move(scene, offset, vertices=False):
    for obj in scene.objects:
        if vertices and obj.type == "MESH":
            obj.data.transform(Matrix.Translation(offset))
        else:
            obj.location = np.array(obj.location) + offset


def vertices_of(obj):
    matrix = np.array(obj.matrix_world, float)
    return np.array([vertex.co for vertex in obj.data.vertices]) @ matrix[:3, :3].T + matrix[:3, 3]


@pytest.mark.parametrize(("vertices", "decibels"), [(False, 45), (True, 30)], ids=["objects", "vertices"])
def test_a_far_room_renders_as_a_near_one(scene, vertices, decibels):
    room(scene)
    near = export_scene(bpy.context)
    move(scene, FAR, vertices)
    far = export_scene(bpy.context)
    assert (near.origin, near.warnings, far.origin) == (ZERO, [], ORIGIN)
    assert "steps of 0.031" in far.warnings[0] and len(far.warnings) == 1 + vertices
    found, expected = (render(bundle, RenderSettings(samples=32)) for bundle in (far, near))
    assert found[..., :3].mean() == pytest.approx(expected[..., :3].mean(), rel=0.01)
    assert psnr(found, expected) > decibels


def test_rounded_vertices_are_named_though_their_object_brings_them_back(scene):
    ball = stage()
    ball.data.transform(Matrix.Translation(FAR))
    ball.location = -FAR
    bundle = export_scene(bpy.context)
    (warning,) = bundle.warnings
    assert bundle.origin == ZERO and "'Sphere'" in warning


def with_object(bundle, mesh, position=ZERO):
    instance = Instance("extra", len(bundle.meshes), placement(position))
    return replace(bundle, meshes=[*bundle.meshes, mesh], instances=[*bundle.instances, instance])


def far_out(bundle, offset=FAR):
    """As a release without origins stored it."""
    return replace(bundle.with_origin(tuple(-np.asarray(offset))), origin=ZERO)


GROUND = quad((-2e6, -2e6, -1), (4e6, 0, 0), (0, 4e6, 0), 0)
PROP = replace(cube([0])[0], triangles=np.tile(np.int32([0, 1, 2]), (1_000_000, 1)))
DISTANT = [camera("tele", (3000, 0, 500), ZERO)]


@pytest.mark.parametrize(
    "bundle",
    [
        Bundle(),
        lit_box(),
        far_out(lit_box(), (150, 0, 0)),
        far_out(bundle_of(cube([0], 2500), [material()], DISTANT), (40_000, 0, 0)),
        replace(lit_box(), cameras=DISTANT),
        with_object(lit_box(), PROP, (400, 0, 0)),
        with_object(lit_box(), GROUND, (np.nan, np.inf, 0)),
    ],
    ids=[
        "empty",
        "room",
        "down the road",
        "in millimetres",
        "distant camera",
        "parked prop",
        "broken matrix",
    ],
)
def test_an_ordinary_scene_keeps_its_numbers(bundle):
    assert bundle.recentred() is bundle


def test_the_origin_outlasts_edits_and_strays():
    far = far_out(lit_box())
    edits = [
        far,
        far_out(lit_box(), FAR + np.array([1.5, -1, 2])),
        replace(far, instances=far.instances[2:], cameras=far.cameras[:1]),
        replace(far, cameras=[]),
        replace(far, cameras=lit_box().cameras),
        with_object(far, cube([0])[0]),
        with_object(far, GROUND),
    ]
    assert {bundle.recentred().origin for bundle in edits} == {ORIGIN}
    near = far.recentred()
    assert near.recentred() is near and near.with_origin(ZERO).instances == far.instances


def test_cameras_and_points_alone_are_recentred():
    bundle = far_out(Bundle(cameras=lit_box().cameras, points=np.array([[0.001, 0, 0]]))).recentred()
    assert np.abs(bundle.points).max() < 30
    np.testing.assert_allclose(bundle.points + bundle.origin - FAR, [[0.001, 0, 0]], atol=1e-9)


def test_a_stand_in_and_found_lamps_land_in_the_world(scene):
    obj = primitive("cube", principled()[0], rotation=(0, 0, 0.7))
    obj.modifiers.new("Array", "ARRAY")
    lamp("POINT")
    move(scene, FAR)
    bundle, grey = export_scene(bpy.context), np.full((4, 4), 99, np.uint8)
    recovery = Recovery(
        [RecoveredMaterial(0, False, np.dstack([grey] * 3), grey, grey)],
        [RecoveredMesh(0, (0,), bundle.meshes[0].uv)],
        np.ones((2, 4, 3), np.float32),
        lamps=bundle.lamps,
    )
    apply_recovery(bpy.context, bundle, bundle.to_world(recovery))
    bpy.context.view_layer.update()
    points = vertices_of(switch.stand_in_of(obj)) - FAR
    points = points @ np.array(obj.matrix_world.to_3x3())
    np.testing.assert_allclose([points.min(0), points.max(0)], [(-1, -1, -1), (3, 1, 1)], atol=1e-5)
    assert switch.found_lamps(scene)[0].location == scene.objects["Lamp"].location


@pytest.mark.parametrize("imported", [False, True])
def test_a_reconstructed_mesh_keeps_its_detail(scene, imported):
    if imported:
        scene.camera.parent = root = add("Capture", None)
        root["unbake_world_from_capture"], root.location, root.rotation_euler.x = IDENTITY, FAR, 1.0
        bpy.context.view_layer.update()
    mesh, image = quad((0.001, 0.002, 0.003), (1, 0, 0), (0, 1, 0), 0), np.full((4, 4, 3), 128, np.uint8)
    add_reconstruction(
        bpy.context, Reconstruction(solid=Solid(mesh, image, image, mesh.positions)).moved(FAR)
    )
    np.testing.assert_allclose(vertices_of(bpy.context.object) - FAR, mesh.positions, atol=1e-5)


def test_a_small_move_far_out_is_still_noticed(scene):
    move(room(scene), FAR)
    bundle, view_layer = export_scene(bpy.context), bpy.context.view_layer
    proxy = ProxyInfo(bundle.cameras[0], (48, 32), "transfer", (0.0,) * 6, {}, marks=bundle.marks)
    proxy, cache = proxy.moved(bundle.origin), CacheInfo.of(bundle, {})

    def unchanged():
        view_layer.update()
        lamps = [one for _, one in lighting.scene_lamps(view_layer, [])]
        return alike(lamps, cache.lamps), not lighting.changes(scene, view_layer, scene.camera, proxy)

    assert unchanged() == (True, True)
    scene.camera.location.x += 0.25
    scene.objects["Lamp"].location.x += 0.25
    assert unchanged() == (False, False)
