"""A scan with baked light and no photos, from import to exported maps: scan_in_blender.py CASE ZIP ENVIRONMENT."""

import bpy
import numpy as np
from in_blender import HERE, install, ops, run, shader_of

PAINT = np.array([0.6, 0.4, 0.2])


def write_lit_ball(file):
    """Returns its colours."""
    bpy.ops.mesh.primitive_ico_sphere_add(subdivisions=4, calc_uvs=False)
    mesh = bpy.context.object.data
    normals = np.array([vertex.normal for vertex in mesh.vertices])
    colors = PAINT * (0.25 + 0.1 * normals[:, 1] + np.maximum(normals @ (0.6, 0, 0.8), 0))[:, None]
    attribute = mesh.color_attributes.new("Col", "FLOAT_COLOR", "POINT")
    attribute.data.foreach_set("color", np.c_[colors, np.ones(len(colors))].ravel())
    mesh.color_attributes.active_color_index = 0
    bpy.ops.wm.ply_export(filepath=str(file))
    bpy.data.objects.remove(bpy.context.object)
    return colors


def texels(image):
    return np.array(image.pixels[:]).reshape(-1, 4)[:, :3]


def base_color(obj):
    return texels(shader_of(obj.material_slots[0].material).inputs["Base Color"].links[0].from_node.image)


def delight_and_export():
    install()
    baked = write_lit_ball(HERE / "ball.ply")
    assert not ops.delight.poll()
    ops.import_scan(filepath=str(HERE / "ball.ply"))
    scene, ball = bpy.context.scene, bpy.context.view_layer.objects.active
    scene.unbake.minutes, scene.unbake.steps = 0.1, 2
    ops.delight()
    ops.apply()
    found = base_color(ball)
    assert np.log(found).std(0).max() < 0.4 * np.log(baked).std(0).min()
    assert found.mean() > 0.75 * baked.mean(), "only the veil of gloss may make it darker"

    scene.unbake_correct.brightness = -1
    ops.deliver(corrections_only=True)
    np.testing.assert_allclose(np.median(base_color(ball), 0), np.median(found, 0) / 2, rtol=0.02)

    bpy.ops.wm.save_as_mainfile(filepath=str(HERE / "ball.blend"))
    scene.unbake_textures.size = "512"
    ops.export_textures()
    (file,) = (HERE / "export").glob("*[cC]olor.png")
    exported = texels(bpy.data.images.load(str(file)))
    np.testing.assert_allclose(np.median(exported, 0), np.median(found, 0) / 2, rtol=0.05)


run(globals())
