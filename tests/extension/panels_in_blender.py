"""One more case in the manner of `in_blender.py`: what leads a newcomer through the sidebar."""

import bpy
from in_blender import ADDON, HERE, install, module, ops, refusal, run, shader_of, shape, viewport


def panels(tab):
    """The titles of those that are shown, from the top."""
    kinds = [getattr(bpy.types, name) for name in dir(bpy.types) if name.startswith("UNBAKE_PT_")]
    shown = [kind for kind in kinds if kind.bl_category == tab and not hasattr(kind, "bl_parent_id")]
    shown = [kind for kind in shown if not hasattr(kind, "poll") or kind.poll(bpy.context)]
    return [kind.bl_label for kind in sorted(shown, key=lambda kind: kind.bl_order)]


def the_example_is_offered_until_there_is_data():
    assert panels("Unbake")[:3] == ["Start", "Import", "Recover"] and panels("Unbake Light")[0] == "Start"
    shape("monkey", "Scan", (0.5, 0.5, 0.5))
    assert panels("Unbake")[0] == "Import"
    assert set(panels("Unbake Light")) == {"Relight", "Paint with Light", "Baked Light"}


def research_is_hidden_unless_it_counts(preferences):
    panel, settings = bpy.types.UNBAKE_PT_research, bpy.context.scene.unbake
    assert not panel.poll(bpy.context)
    settings.method, settings.even_shading = "prb", 2
    assert panel.poll(bpy.context) and panel.changed(bpy.context) == ["method"]
    ops.reset_settings(names="method")
    assert not panel.poll(bpy.context) and settings.even_shading == 2
    layers, settings.preview = module("recover.properties").preview_layers, "CACHE"
    assert list(layers(bpy.context).values()) == ["Photo", "Fit", "Base Color"]
    preferences.research = True
    assert panel.poll(bpy.context) and layers(bpy.context) == {3: "Cache"}


def the_size_menu_sets_the_stored_number():
    for settings in (bpy.context.scene.unbake, bpy.context.scene.unbake_reconstruct):
        assert settings.texture_choice == "AUTO"
        settings.texture_choice = "16384"
        assert settings.texture_size == 16_384
        settings.texture_size = 3000
        assert settings.texture_choice == "3000"


def unticked_photos_are_left_out():
    scene, photos = bpy.context.scene, module("recover.photos")
    for name in ("a", "b"):
        scene.collection.objects.link(bpy.data.objects.new(name, bpy.data.cameras.new(name)))
        (HERE / f"{name}.png").touch()
    scene.unbake.photos, scene.objects["a"].unbake_use_photo = str(HERE), False
    assert photos.photo_files(scene, HERE) == ({"b": str(HERE / "b.png")}, [])
    scene.objects["b"].unbake_use_photo = False
    assert "Every photo is unticked" in refusal(ops.recover)
    scene.objects["a"].unbake_use_photo = True
    assert photos.left_out(scene) == ["b"]


def the_viewport_follows_the_look():
    scene, switch, shading = bpy.context.scene, module("writeback.switch"), viewport().shading
    material = bpy.data.materials["Scan"].copy()
    texture = material.node_tree.nodes.new("ShaderNodeTexImage")
    texture.image = bpy.data.images.new("Base Color", 4, 4)
    switch.record_slots(scene.objects["Scan"], {0: material})
    switch.show(scene, recovered=True)
    module("viewport").show_textures(bpy.context)
    assert (shading.type, shading.color_type, shading.light) == ("SOLID", "TEXTURE", "FLAT")
    ops.show(look="ORIGINAL")
    assert (shading.color_type, shading.light) == ("MATERIAL", "STUDIO")
    ops.show(look="RECOVERED")
    lights = set()
    for _ in range(3):
        ops.new_light()
        lights.add(shading.studio_light)
    assert shading.type == "MATERIAL" and not shading.use_scene_world and len(lights) == 3
    ops.show_base_color()
    assert (shading.type, shading.color_type) == ("SOLID", "TEXTURE")
    material.node_tree.links.new(texture.outputs["Color"], shader_of(material).inputs["Alpha"])
    module("viewport").show_textures(bpy.context)
    assert shading.type == "MATERIAL", "only there are faces cut out"


def guidance():
    install()
    bpy.ops.wm.read_homefile(use_factory_startup=True)
    the_example_is_offered_until_there_is_data()
    research_is_hidden_unless_it_counts(bpy.context.preferences.addons[ADDON].preferences)
    the_size_menu_sets_the_stored_number()
    unticked_photos_are_left_out()
    the_viewport_follows_the_look()


if __name__ == "__main__":
    run(globals())
