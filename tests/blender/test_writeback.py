"""Write-back, with textures that encode each texel's position, so that a wrong UV shows as a wrong colour."""

import bpy
import numpy as np
import pytest
from mathutils import Vector

from blender_scenes import (
    add,
    assert_agrees_with_cycles,
    cycles,
    image_node,
    primitive,
    principled,
    psnr,
    sky,
)
from unbake.formats.color import srgb_from_linear, to_bytes
from unbake.formats.errors import UnbakeError
from unbake.formats.result import RecoveredMaterial, Recovery
from unbake.layout.images import pad
from unbake.layout.meshes import recovered_meshes
from unbake.layout.plan import plan_layout
from unbake.layout.raster import rasterize
from unbake.layout.unwrap import Coverage
from unbake.triangles import flatten, mesh_starts
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import switch
from unbake_blender.writeback.apply import apply_recovery
from unbake_blender.writeback.textures import texture_of


def paint_by_position(bundle, udim_tiles=1):
    """A recovery whose base colour is the world position of a mesh's first instance, over 6 plus a half."""
    triangles, count = flatten(bundle), mesh_starts(bundle)[-1]
    seen = Coverage(np.zeros(count), np.zeros(count), 1500)
    fitted = [not m.is_mirror_or_glass() for m in bundle.materials]
    layout = plan_layout(bundle, triangles, seen, fitted, 512, lambda _: None, udim_tiles=udim_tiles)
    chosen = layout.representatives(bundle, triangles)
    under, at = rasterize(
        triangles.from_sources(layout.uv)[chosen], layout.tile[triangles.sources[chosen]], layout.sides
    )
    position = np.einsum("nk,nkc->nc", np.c_[1 - at.sum(1), at], triangles.corners[chosen[under]])
    materials, start = [], 0
    for tile in layout.tiles:
        color, covered = (
            a[start : start + tile.side**2].reshape(tile.side, tile.side, -1) for a in (position, under >= 0)
        )
        color, grey = (
            to_bytes(srgb_from_linear(pad(color, covered[..., 0]) / 6 + 0.5)),
            np.full((4, 4), 128, np.uint8),
        )
        place = {"udim": tile.udim, "udim_of": tile.udim_of}
        materials.append(RecoveredMaterial(tile.material, tile.own_uv, color, grey, grey * 0, **place))
        start += tile.side**2
    return Recovery(materials, recovered_meshes(bundle, layout), np.full((4, 8, 3), 0.8, np.float32))


def position_material():
    material, tree, shader = principled("Position")
    scale = tree.nodes.new("ShaderNodeVectorMath")
    scale.operation, scale.inputs[1].default_value, scale.inputs[2].default_value = (
        "MULTIPLY_ADD",
        [1 / 6] * 3,
        [0.5] * 3,
    )
    tree.links.new(tree.nodes.new("ShaderNodeNewGeometry").outputs["Position"], scale.inputs[0])
    tree.links.new(scale.outputs[0], shader.inputs["Base Color"])
    return material


def recover_and_apply(only=None, udim_tiles=1):
    with switch.originals_shown(bpy.context.scene, only):
        bundle = export_scene(bpy.context, only)
    return apply_recovery(bpy.context, bundle, paint_by_position(bundle, udim_tiles))


def tiled(obj):
    for corner in obj.data.uv_layers[0].uv:
        corner.vector *= 3
    return obj


def without_uvs(obj):
    obj.data.uv_layers.remove(obj.data.uv_layers[0])


def with_eight_uv_maps(obj):
    tiled(obj)
    for _ in range(7):
        obj.data.uv_layers.new()


def with_two_slots(obj):
    tiled(obj).data.materials.append(principled("Second")[0])
    obj.data.polygons.foreach_set("material_index", [i % 2 for i in range(len(obj.data.polygons))])


CASES = {
    "own UVs": (lambda obj: None, False),
    "no UVs": (without_uvs, False),
    "no material": (lambda obj: tiled(obj).data.materials.clear(), False),
    "two slots": (with_two_slots, False),
    "negative scale": (lambda obj: setattr(tiled(obj), "scale", (-1, 1, 1.2)), False),
    "deforming modifier": (lambda obj: tiled(obj).modifiers.new("Twist", "SIMPLE_DEFORM"), False),
    "subdivision with own UVs": (lambda obj: obj.modifiers.new("Smooth", "SUBSURF"), False),
    "array": (lambda obj: obj.modifiers.new("Array", "ARRAY"), True),
    "eight UV maps": (with_eight_uv_maps, True),
}


@pytest.mark.parametrize("case", CASES)
def test_textures_land_where_they_belong(scene, tmp_path, case):
    change, needs_stand_in = CASES[case]
    obj = primitive(
        "cylinder", principled("Grey")[0], vertices=9, radius=0.8, depth=1.5, location=(-0.3, 0, 0.4)
    )
    change(obj)
    sky((0.8, 0.8, 0.8, 1))
    before, uv_maps = cycles(32), [m.name for m in obj.data.uv_layers]
    bpy.context.view_layer.material_override = position_material()
    expected = cycles(32)
    bpy.context.view_layer.material_override = None
    assert psnr(before, expected) < 33

    assert bool(recover_and_apply()) == needs_stand_in
    assert [m.name for m in obj.data.uv_layers][: len(uv_maps)] == uv_maps
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "result.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "result.blend"))
    assert psnr(cycles(32), expected) > 44
    switch.show(bpy.context.scene, recovered=False)
    assert psnr(cycles(32), before) > 60
    switch.show(bpy.context.scene, recovered=True)
    recover_and_apply()
    assert psnr(cycles(32), expected) > 44
    assert len(bpy.context.scene.objects) == 2 + needs_stand_in


def in_three_tiles(obj):
    for face in obj.data.polygons:
        for corner in face.loop_indices:
            obj.data.uv_layers[0].uv[corner].vector += Vector([(1, 0), (2, 0), (0, 1)][face.index % 3])


UDIM_CASES = {
    "own tiles": (in_three_tiles, 1, [1002, 1003, 1011], ["UVMap"]),
    "new tiles": (without_uvs, 3, [1001, 1002, 1003], ["Unbake"]),
    "stand-in": (lambda obj: obj.modifiers.new("Array", "ARRAY"), 2, [1001, 1002], ["Unbake", "UVMap"]),
}


@pytest.mark.parametrize("case", UDIM_CASES)
def test_udim_tiles_become_one_material_that_survives_saving(scene, tmp_path, case):
    change, asked, numbers, uv_maps = UDIM_CASES[case]
    change(primitive("cylinder", principled("Grey")[0], vertices=9, radius=0.8, depth=1.5))
    sky((0.8, 0.8, 0.8, 1))
    bpy.context.view_layer.material_override = position_material()
    expected = cycles(16)
    bpy.context.view_layer.material_override = None
    recover_and_apply(udim_tiles=asked)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "result.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "result.blend"))
    assert psnr(cycles(16), expected) > 44
    (shown,) = [obj for obj in bpy.data.objects if obj.type == "MESH" and not obj.hide_render]
    (slot,) = shown.material_slots
    assert [layer.name for layer in shown.data.uv_layers] == uv_maps
    assert [tile.number for tile in texture_of(slot.material, "Base Color").tiles] == numbers
    assert_agrees_with_cycles(samples=32)


def test_shared_meshes_stay_shared_and_unselected_users_keep_their_look(scene):
    grey = principled("Grey")[0]
    first = tiled(primitive("cube", grey))
    second, third = add("Second", first.data), add("Third", first.data)
    recover_and_apply({first, second})
    assert first.data == second.data == third.data
    assert first.material_slots[0].material == second.material_slots[0].material != grey
    assert third.material_slots[0].material == grey


def test_glass_stays_and_a_cutout_is_carried_over(scene):
    glass, (leaf, tree, shader) = principled("Glass", Transmission_Weight=1)[0], principled("Leaf")
    mask = image_node(tree)
    tree.links.new(mask.outputs["Alpha"], shader.inputs["Alpha"])
    pane, plant = primitive("plane", glass), primitive("plane", leaf, location=(3, 0, 0))
    recover_and_apply()
    (new,) = [
        node for node in plant.material_slots[0].material.node_tree.nodes if node.type == "BSDF_PRINCIPLED"
    ]
    assert pane.material_slots[0].material == glass
    assert new.inputs["Alpha"].links[0].from_node.image == mask.image
    assert all(new.inputs[name].is_linked for name in ("Base Color", "Roughness", "Metallic"))


def test_linked_objects_are_named_and_left(scene, tmp_path):
    library = tiled(primitive("cube", principled("Grey")[0]))
    library.name = "Borrowed"
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {library})
    bpy.data.objects.remove(library)
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, target):
        target.objects = ["Borrowed"]
    scene.collection.objects.link(target.objects[0])
    bundle = export_scene(bpy.context)
    assert "Linked objects keep their materials: 'Borrowed'" in bundle.warnings[0]
    with pytest.raises(UnbakeError, match="Nothing to recover"):
        paint_by_position(bundle)
    add("Local", target.objects[0].data)
    assert "'Local'" in recover_and_apply()[0]
    assert "Unbake" in scene.objects["Local (Unbake)"].active_material.name


@pytest.mark.parametrize("change", [without_uvs, tiled])
def test_applying_again_adds_no_second_uv_map(scene, change):
    obj = primitive("cube", principled("Grey")[0])
    change(obj)
    bundle = export_scene(bpy.context)
    recovery = paint_by_position(bundle)
    assert [apply_recovery(bpy.context, bundle, recovery) for _ in range(2)] == [[], []]
    assert [layer.name for layer in obj.data.uv_layers if layer.name != "UVMap"] == ["Unbake"]
    assert obj.data.uv_layers.active.name == "Unbake"
    switch.show(scene, recovered=False)
    assert obj.data.uv_layers.active == obj.data.uv_layers[0]


def test_an_object_with_hair_is_written_in_place(scene):
    cube = primitive("cube", principled()[0])
    hair = cube.modifiers.new("Hair", "PARTICLE_SYSTEM").particle_system.settings
    hair.type, hair.count = "HAIR", 5
    recover_and_apply()
    assert switch.has_recovery(cube) and not switch.stand_in_of(cube)
