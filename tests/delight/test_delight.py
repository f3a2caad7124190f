"""From baked colour to base colour: the cameras, the full-size textures, and the command."""

from dataclasses import replace

import bpy
import numpy as np
import pytest

from blender_scenes import image_node, primitive, principled
from unbake import api
from unbake.cli import main
from unbake.delight import job
from unbake.delight.cameras import place_cameras
from unbake.delight.gloss import with_gloss, without_gloss
from unbake.delight.look import baked_look
from unbake.delight.scan import scan_of
from unbake.delight.settings import DelightSettings
from unbake.delight.views import photograph
from unbake.delivery.master import master_of
from unbake.delivery.surface import tile_points
from unbake.formats.bundle import Film, TextureTile
from unbake.formats.color import linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.master import MasterTile, check_master
from unbake.formats.result import RecoveredMaterial, Recovery
from unbake.layout.images import pad
from unbake.layout.plan import Layout, Tile
from unbake.monitor import Monitor
from unbake.triangles import flatten
from unbake_blender.delight.export import export_scans

PAINT = np.array([0.6, 0.4, 0.3])
MATTE = with_gloss(PAINT)  # what a fit without gloss finds of it
FIT_SIDE = 64
SHADOW = np.array([0.15, 0.2, 0.3])  # of the light beside it


def light_at(x, y):
    """On the plane from -1 to 1: a slope, and a shadow with a sharp, slanted edge."""
    return (0.8 + 0.2 * y)[..., None] * np.where((x + 0.3 * y > 0.1)[..., None], SHADOW, 1)


def grid(width, height):
    return np.meshgrid(*((np.arange(n) + 0.5) / n * 2 - 1 for n in (width, height)))


def grain(width, height):
    """Of single texels, which no fit resolves."""
    return 1 + 0.2 * (-1) ** np.add.outer(np.arange(height), np.arange(width))[..., None]


def rgba(linear):
    return np.dstack([srgb_from_linear(linear), np.ones(linear.shape[:2])]).astype(np.float16)


def plane_with(pixels):
    material, tree, shader = principled(Roughness=0.7)
    tree.links.new(image_node(tree).outputs["Color"], shader.inputs["Base Color"])
    primitive("grid", material, x_subdivisions=4, y_subdivisions=4)
    scan = scan_of(export_scans(bpy.context))[0]
    return replace(scan, textures=[replace(scan.textures[0], pixels=pixels)])


@pytest.fixture(autouse=True)
def _few_candidates(monkeypatch):
    monkeypatch.setattr("unbake.delight.cameras.CANDIDATES", 40)


@pytest.fixture
def delight(monkeypatch, tmp_path):
    """With a fit that finds the paint on a plane, on UVs of its own."""

    def recover(scene, *_, **__):
        triangles = flatten(scene)
        uv = (0.5 + 0.45 * triangles.corners[..., 1::-1]).astype(np.float32)
        layout = Layout([Tile(0, FIT_SIDE, False)], np.zeros(len(uv), np.int32), uv)
        color, plane = (
            to_words(srgb_from_linear(np.tile(MATTE, (FIT_SIDE, FIT_SIDE, 1)))),
            np.zeros((FIT_SIDE,) * 2),
        )
        master = master_of(scene, triangles, layout, [MasterTile(color, plane, plane == 0, plane == 1)])
        return Recovery([RecoveredMaterial(0, False, color, plane, plane)], [], master=master)

    monkeypatch.setattr(job, "recover", recover)
    monkeypatch.setattr(job, "VIEWS", 1)
    monkeypatch.setattr(job, "VIEW_SIDE", 16)
    monkeypatch.setattr("unbake.delight.textures.STRIP_TEXELS", 40_000)
    return lambda scan: job.delight(scan, DelightSettings(minutes=0.01), tmp_path, Monitor())


def base_color(material):
    return linear_from_srgb(material.words("base_color") / 65535)


def test_a_texture_keeps_its_size_and_its_grain_and_loses_its_shadow(scene, delight):
    size = 500, 300
    x, y = grid(*size)
    result = delight(plane_with(rgba(MATTE * grain(*size) * light_at(x, y))))
    (material,) = result.materials
    assert material.own_uv and result.meshes[0].uv is None and material.remainders["base_color"].any()
    assert (material.roughness == round(0.7 * 255 - 0.01)).all() and not material.metallic.any()
    errors = np.abs(np.log(base_color(material) / without_gloss(MATTE * grain(*size)))).max(2)
    apart = np.abs(x + 0.3 * y - 0.1)
    assert errors[apart > 0.2].mean() < 0.02
    # Within a texel of the fit, a smooth factor would leave half of the shadow's step of 1.9.
    assert errors[apart < 0.03].mean() < 0.35
    check_master(result.master)
    assert not result.master.photos and tile_points(result.master, 0, 16).covered.all()


def test_udim_tiles_keep_their_sizes(scene, delight):
    sizes = {1001: (96, 128), 1002: (64, 48)}
    scan = plane_with(rgba(0.3 * PAINT * grain(*sizes[1001])))
    further = (TextureTile(1002, rgba(0.3 * PAINT * grain(*sizes[1002]))),)
    uv = scan.meshes[0].uv * np.float32([2, 1])
    mesh, texture = (
        replace(scan.meshes[0], uv=uv, own_uv=uv),
        replace(scan.textures[0], udim=1001, further=further),
    )
    result = delight(replace(scan, meshes=[mesh], textures=[replace(texture, extension="EXTEND")]))
    assert {material.udim for material in result.materials} == set(sizes)
    for material in result.materials:
        np.testing.assert_allclose(
            base_color(material), without_gloss(MATTE * grain(*sizes[material.udim])), rtol=0.06
        )


def test_what_the_app_filled_in_takes_the_colour_around_it(scene, delight):
    x, _ = grid(128, 128)
    noise = np.random.default_rng(0).uniform(0.8, 1.2, (128, 128, 1))
    (material,) = delight(
        plane_with(rgba(np.where((x > 0.5)[..., None], 0.0, 0.4 * PAINT * noise)))
    ).materials
    np.testing.assert_allclose(base_color(material)[x > 0.6].mean(0), PAINT, rtol=0.01)
    np.testing.assert_allclose(base_color(material)[x < 0.4].mean(0), PAINT, rtol=0.03)


def colored(obj, color_at):
    positions = np.array([vertex.co for vertex in obj.data.vertices])
    colors = np.c_[color_at(positions), np.ones(len(positions))]
    obj.data.color_attributes.new("Col", "FLOAT_COLOR", "POINT").data.foreach_set("color", colors.ravel())
    return scan_of(export_scans(bpy.context))[0]


def test_vertex_colours_become_a_texture_with_their_detail(scene, delight):
    obj = primitive("grid", x_subdivisions=24, y_subdivisions=24, calc_uvs=False)
    result = delight(colored(obj, lambda at: PAINT * light_at(at[:, 0] * 0 - 1, at[:, 1])))
    color = base_color(result.materials[0])
    covered = tile_points(result.master, 0, len(color)).covered
    assert result.meshes[0].uv is not None and covered.sum() > 8 * 2 * 24**2
    np.testing.assert_allclose(pad(color, covered), np.broadcast_to(PAINT, color.shape), rtol=0.03)


@pytest.mark.parametrize("is_room", [False, True])
def test_cameras_stand_where_the_faces_point(scene, is_room):
    cube = primitive("cube")
    if is_room:
        cube.data.flip_normals()
    scan = colored(cube, lambda at: 0.5 + 0.4 * at)
    look = baked_look(scan, flatten(scan), 1e6)
    cameras = place_cameras(look.geometry, look.observed, 24, 8)
    assert all((np.abs(camera.world_from_camera[3:12:4]).max() < 1) == is_room for camera in cameras)
    pixels = np.concatenate([photograph(look, camera, Film(16, 16)) for camera in cameras]).reshape(-1, 4)
    places = (pixels[pixels[:, 3] > 0, :3] - 0.5) / 0.4
    assert all(((side * places > 0.99).mean(0) > 0.05).all() for side in (-1, 1)), "a side is not seen"


def test_a_lit_ball_comes_out_in_one_colour(scene, tmp_path, brief_light_solve, monkeypatch):
    def lit(normal):
        return PAINT * (0.25 + np.maximum(normal @ (0.6, 0, 0.8), 0))[:, None]

    colored(ball := primitive("ico_sphere", subdivisions=4, calc_uvs=False), lit)
    ball.data.color_attributes.active_color_index = 0
    bpy.ops.wm.ply_export(filepath=str(tmp_path / "ball.ply"))
    monkeypatch.setattr(job, "VIEWS", 6)
    monkeypatch.setattr(job, "VIEW_SIDE", 50)
    monkeypatch.setattr("unbake.delight.textures.LEAST_TEXELS", 1)
    out = tmp_path / "result.blend"
    result = api.run("delight", mesh=str(tmp_path / "ball.ply"), out=str(out), minutes=0.1, steps=2)
    color = base_color(result.materials[0])
    points = tile_points(result.master, 0, len(color))
    assert np.log(color[points.covered]).std(0).max() < 0.25 * np.log(lit(points.normal)).std(0).min()
    bpy.ops.wm.open_mainfile(filepath=str(out))
    (obj,) = (obj for obj in bpy.data.objects if obj.type == "MESH")
    assert any(node.type == "TEX_IMAGE" for node in obj.material_slots[0].material.node_tree.nodes)


def test_the_command_refuses_what_it_cannot_use(tmp_path, capsys):
    for name in ("scan.glb", "scan.stl", "mine.blend"):
        (tmp_path / name).write_text("mine")
    for mesh, out, words in (
        ("gone.glb", "new.blend", "does not exist"),
        ("scan.stl", "new.blend", "no mesh that Unbake reads"),
        ("scan.glb", "new.png", "is a .blend file"),
        ("scan.glb", "mine.blend", "--overwrite"),
    ):
        assert main(["delight", str(tmp_path / mesh), "--out", str(tmp_path / out)]) == 1
        assert words in capsys.readouterr().err
    assert (tmp_path / "mine.blend").read_text() == "mine"
