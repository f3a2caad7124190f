"""Scans as apps export them: their baked colour arrives texel for texel, for De-light and for Import Capture."""

import json

import bpy
import numpy as np
import pytest

from blender_scenes import primitive, principled
from unbake.delight.scan import baked_color, scan_of
from unbake.formats.bundle import BUNDLE, COLOR_ATTRIBUTE
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.formats.png import write_png
from unbake.formats.settings import RecoverSettings
from unbake.recover.scans import with_pages_joined, without_replaced_colors
from unbake.triangles import flatten
from unbake_blender.capture.scan import import_scan
from unbake_blender.delight.export import export_scans, import_and_export
from unbake_blender.export.scene import export_scene

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 10, 3), np.uint8)
CORNERS = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0.5], [0, 1, 0.5]])
UV = [(0, 0), (1, 0), (1, 1), (0, 1)]
FACES = [(0, 1, 2), (0, 2, 3)]
EXPORTERS = {
    ".glb": lambda path: bpy.ops.export_scene.gltf(filepath=path),
    ".gltf": lambda path: bpy.ops.export_scene.gltf(filepath=path, export_format="GLTF_SEPARATE"),
    ".obj": lambda path: bpy.ops.wm.obj_export(filepath=path, path_mode="RELATIVE", export_colors=True),
    ".fbx": lambda path: bpy.ops.export_scene.fbx(filepath=path, path_mode="COPY", embed_textures=True),
    ".usdz": lambda path: bpy.ops.wm.usd_export(filepath=path),
    ".ply": lambda path: bpy.ops.wm.ply_export(filepath=path),
}


def empty():
    bpy.data.batch_remove([*bpy.data.objects, *bpy.data.meshes, *bpy.data.materials, *bpy.data.images])


def ramp(material=None):
    obj = primitive("plane", material)
    obj.data.vertices.foreach_set("co", CORNERS[[0, 1, 3, 2]].ravel())
    return obj


def textured(folder, name="page 1"):
    write_png(folder / f"{name}.png", PIXELS)
    material, tree, shader = principled(name)
    node = tree.nodes.new("ShaderNodeTexImage")
    node.image = bpy.data.images.load(str(folder / f"{name}.png"))
    tree.links.new(node.outputs["Color"], shader.inputs["Base Color"])
    return material


def exported(folder, suffix):
    EXPORTERS[suffix](str(folder / f"scan{suffix}"))
    empty()
    return folder / f"scan{suffix}"


def read(file):
    import_and_export(file, file.with_name("bundle"))
    return scan_of(BUNDLE.load(file.with_name("bundle")))[0]


def assert_has_the_texture(scan):
    triangles = flatten(scan)
    color = baked_color(scan.materials[triangles.materials[0]])
    texture = scan.textures[color.texture]
    assert texture.srgb and np.array_equal(np.round(texture.pixels[..., :3].astype(float) * 255), PIXELS)
    np.testing.assert_allclose(triangles.uv, triangles.corners[..., :2] / (2, 1), atol=1e-4)


def as_app(file, **material):
    """The glTF file with this in place of its material."""
    document = json.loads(file.read_text())
    document |= {"materials": [{"name": "app", **material}], "extensionsUsed": ["KHR_materials_unlit"]}
    file.write_text(json.dumps(document))
    return file


PBR = {"baseColorTexture": {"index": 0}}
APPS = {
    "unlit": {"pbrMetallicRoughness": PBR, "extensions": {"KHR_materials_unlit": {}}},
    "emissive": {
        "pbrMetallicRoughness": {"baseColorFactor": [0, 0, 0, 1]},
        "emissiveTexture": {"index": 0},
        "emissiveFactor": [1, 1, 1],
    },
    "tinted mirror": {
        "pbrMetallicRoughness": PBR | {"baseColorFactor": [0.8, 0.8, 0.8, 1], "roughnessFactor": 0}
    },
}


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".fbx", ".usdz"])
def test_a_texture_and_the_coordinates_survive(scene, tmp_path, suffix):
    ramp(textured(tmp_path))
    assert_has_the_texture(read(exported(tmp_path, suffix)))
    assert all(image.packed_files for image in bpy.data.images) and len(bpy.data.materials) == 1


@pytest.mark.parametrize("app", APPS)
def test_a_baked_texture_is_no_lamp_and_no_mirror(scene, tmp_path, app):
    ramp(textured(tmp_path))
    file = as_app(exported(tmp_path, ".gltf"), **APPS[app])
    assert_has_the_texture(read(file))
    empty()
    import_scan(bpy.context, file, scene.collection)
    bundle = export_scene(bpy.context)
    (material,) = bundle.materials
    assert material.emission.is_zero() and material.metallic.is_zero() and not bundle.warnings
    assert bundle.textures[material.base_color.texture].pixels.shape == (6, 10, 4)


@pytest.mark.parametrize("suffix", [".ply", ".obj"])
def test_vertex_colours_need_no_material(scene, tmp_path, suffix):
    mesh = ramp().data
    mesh.color_attributes.new("Col", "BYTE_COLOR", "POINT").data.foreach_set(
        "color_srgb", [0.8, 0.4, 0.2, 1] * 4
    )
    mesh.color_attributes.active_color_index = 0
    scan = read(exported(tmp_path, suffix))
    assert baked_color(scan.materials[0]).texture == COLOR_ATTRIBUTE
    expected = linear_from_srgb(np.array([0.8, 0.4, 0.2]))
    np.testing.assert_allclose(flatten(scan).colors[..., :3].reshape(-1, 3)[0], expected, atol=0.01)


@pytest.mark.parametrize("order", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_a_ply_file_has_its_uvs_on_its_faces(scene, tmp_path, order):
    write_png(tmp_path / "my page.png", PIXELS)
    header = [
        *("ply", f"format {order} 1.0", "comment TextureFile my page.png", "element vertex 4"),
        *(f"property float {axis}" for axis in "xyz"),
        *("element face 2", "property list uchar int vertex_indices", "property list uchar float texcoord"),
        "end_header\n",
    ]
    faces = [(3, face, 6, np.ravel([UV[i] for i in face])) for face in FACES]
    if order == "ascii":
        rows = [*CORNERS, *(np.hstack(face) for face in faces)]
        body = "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in rows).encode()
    else:
        e = "<" if "little" in order else ">"
        body = CORNERS.astype(f"{e}f4").tobytes() + np.array(faces, f"u1,3{e}i4,u1,6{e}f4").tobytes()
    (tmp_path / "scan.ply").write_bytes("\n".join(header).encode() + body)
    assert_has_the_texture(read(tmp_path / "scan.ply"))


def write_obj(folder, offset=(0, 0, 0)):
    """With a page of an atlas for each face."""
    (folder / "maps").mkdir()
    lines = ["mtllib pages.mtl", *("v {:.3f} {:.3f} {:.3f}".format(*x) for x in CORNERS + offset)]
    lines += [f"vt {u} {v}" for u, v in UV]
    for page, face in enumerate(FACES):
        write_png(folder / f"maps/page {page}.png", PIXELS)
        lines += [f"usemtl page{page}", "f " + " ".join(f"{i + 1}/{i + 1}" for i in face)]
    (folder / "pages.mtl").write_text("".join(f"newmtl page{i}\nmap_Kd maps/page {i}.png\n" for i in (0, 1)))
    (folder / "scan.obj").write_text("\n".join([*lines, ""]))
    return folder / "scan.obj"


def test_a_georeferenced_obj_keeps_its_textures_and_its_place(scene, tmp_path):
    scan = read(write_obj(tmp_path, offset := (500_000, 4_000_000, 100)))
    assert len(scan.textures) == 2
    corners = flatten(scan).corners + np.subtract(scan.origin, offset)
    np.testing.assert_allclose(corners, CORNERS[FACES], atol=1e-3)


def test_a_capture_is_fitted_without_its_pages(scene, tmp_path):
    import_scan(bpy.context, write_obj(tmp_path), scene.collection)
    bundle = export_scene(bpy.context)
    assert len(bundle.materials) == 2 and len(set(with_pages_joined(bundle, flatten(bundle)).materials)) == 1
    assert {
        texture.pixels.size for texture in without_replaced_colors(bundle, RecoverSettings()).textures
    } == {4}


def test_the_scene_is_left_as_it_was(scene, tmp_path):
    scan, other, colored = ramp(material := textured(tmp_path)), ramp(), ramp()
    colored.data.color_attributes.new("Col", "BYTE_COLOR", "POINT")
    owners = [one.owner for one in scan_of(export_scans(bpy.context))[0].instances]
    assert owners == [scan.name, colored.name] and list(bpy.data.materials) == [material]
    assert scan.material_slots[0].link == "DATA" and not colored.material_slots
    with pytest.raises(UnbakeError, match=f"no texture and no vertex colour on '{other.name}'"):
        scan_of(export_scans(bpy.context, {other}))


def test_bad_files_are_named(scene, tmp_path):
    file = write_obj(tmp_path)
    (tmp_path / "maps/page 1.png").write_bytes(b"\x89PNG no picture")
    with pytest.raises(UnbakeError, match=r"page 1\.png of 'scan' is damaged"):
        read(file)
    empty()
    (tmp_path / "maps/page 1.png").unlink()
    with pytest.raises(UnbakeError, match=r"page 1\.png of 'scan' is missing"):
        read(file)
    empty()
    assert "'page 1.png' are missing" in import_scan(bpy.context, file, scene.collection).warnings[0]
    assert not export_scene(bpy.context).warnings
    empty()
    (tmp_path / "pages.mtl").unlink()
    with pytest.raises(UnbakeError, match=r"no texture and no vertex colours.*\.mtl"):
        read(file)
    for suffix in EXPORTERS:
        empty()
        (tmp_path / f"noise{suffix}").write_bytes(b"no mesh at all")
        with pytest.raises(UnbakeError, match=f"noise{suffix}"):
            read(tmp_path / f"noise{suffix}")
