"""The scene for De-light. Each scan wears a stand-in whose base colour is its baked colour, texel for texel.

The exporter would otherwise bake an unlit or tinted material through Cycles, at a size of its own.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.bundle import BUNDLE, Bundle
from unbake.formats.errors import UnbakeError

from ..capture.baked import attribute_of, color_node, is_missing, show_as_base_color
from ..export.materials import read_material
from ..export.nodes import DryStore, output_node, source
from ..export.scene import export_scene
from ..state import Scratch, in_order, object_mode
from ..writeback import switch
from .scan_file import import_textured_scan

KEPT_INPUTS = ("Roughness", "Normal", "Alpha")  # of a scan's Principled node
VERTEX_COLORS = "Vertex Colors"
DAMAGED = "Restore it beside the scan's file, or use File > External Data > Find Missing Files."


def _principled(material: Any) -> Any:
    output = output_node(material)
    shader = source(output.inputs["Surface"]) if output else None
    return shader.node if shader and shader.node.type == "BSDF_PRINCIPLED" else None


def has_baked_color(obj: Any) -> bool:
    """In the look that is shown."""
    return obj.type == "MESH" and (
        bool(obj.data.color_attributes) or any(color_node(slot.material) for slot in obj.material_slots)
    )


def _check_image(image: Any, user: str) -> None:
    path = bpy.path.abspath(image.filepath, library=image.library) or image.name
    if is_missing(image):
        raise UnbakeError(f"The texture {path} of {user!r} is missing. {DAMAGED}")
    if image.source != "TILED" and not all(image.size):
        raise UnbakeError(f"The texture {path} of {user!r} is damaged or of an unknown format. {DAMAGED}")


def _keep_finish(material: Any, uv_map: str) -> bool:
    """Wire the baked colour to a new Principled node with the old one's maps. False if those cannot be read."""
    tree, old = material.node_tree, _principled(material)
    if not old:
        return False
    shader = tree.nodes.new("ShaderNodeBsdfPrincipled")
    tree.links.new(color_node(material).outputs["Color"], shader.inputs["Base Color"])
    for name in KEPT_INPUTS:
        shader.inputs[name].default_value = old.inputs[name].default_value
        if output := source(old.inputs[name]):
            tree.links.new(output, shader.inputs[name])
    tree.links.new(shader.outputs[0], output_node(material).inputs["Surface"])
    return not read_material(material, DryStore([], flat=True), uv_map).bake


class _StandIns:
    def __init__(self, scratch: Scratch) -> None:
        self.scratch = scratch
        self.names: dict[str, str] = {}  # what the bundle is to call each
        self._made: dict[tuple[Any, str | None], Any] = {}

    def _make(self, original: Any, attribute: str | None, uv_map: str) -> Any:
        material = self.scratch.own(original.copy() if original else bpy.data.materials.new(VERTEX_COLORS))
        if attribute:
            show_as_base_color(material, attribute=attribute)
        elif not _keep_finish(material, uv_map):
            show_as_base_color(material, color_node(material))
        # Apply builds on the material of that name. An unlit one would leave the result visible to cameras only.
        name = original.name_full if original else VERTEX_COLORS
        self.names[material.name_full] = name if _principled(original) else f"{name} "
        return material

    def _for(self, obj: Any, original: Any) -> Any:
        node = color_node(original)
        image = getattr(node, "image", None)
        attribute = None if image else attribute_of(obj.data, node)
        if image and not obj.data.uv_layers:
            raise UnbakeError(f"{obj.name!r} has a texture but no UVs. Export the scan again, with its UVs.")
        if image:
            _check_image(image, obj.name)
        elif not attribute:
            return original
        if (original, attribute) not in self._made:
            uv_map = next((layer.name for layer in obj.data.uv_layers if layer.active_render), "")
            self._made[original, attribute] = self._make(original, attribute, uv_map)
        return self._made[original, attribute]

    def put_on(self, obj: Any) -> None:
        """In slots of the object, so that others with the same mesh keep their look."""
        if not obj.material_slots and not obj.data.library:
            obj.data.materials.append(None)
            self.scratch.callback(obj.data.materials.clear)  # `pop` would leave the object its slot
        for slot in obj.material_slots:
            material = self._for(obj, slot.material)
            self.scratch.set(slot, link="OBJECT")
            self.scratch.set(slot, material=material)


def export_scans(context: Any, only: set[Any] | None = None) -> Bundle:
    """In the original look. With `only`, the other objects are marked to keep their materials."""
    scene = context.scene
    with object_mode(context), switch.originals_shown(scene, only), Scratch() as scratch:
        stand_ins = _StandIns(scratch)
        for obj in in_order(scene.objects if only is None else only):
            if has_baked_color(obj) and not (obj.library or obj.hide_render):
                stand_ins.put_on(obj)
        bundle = export_scene(context, only, full_size=True, flat=True)
    materials = [replace(one, name=stand_ins.names.get(one.name, one.name)) for one in bundle.materials]
    return replace(bundle, materials=materials)


def export_file(bundle: Path) -> list[str]:
    """For the command line: the open file."""
    BUNDLE.save(export_scans(bpy.context), bundle)
    return []


def import_and_export(mesh: Path, bundle: Path) -> list[str]:
    """For the command line. The textures are packed, so that the result is one file."""
    bpy.context.scene.render.engine = "CYCLES"
    scan = import_textured_scan(bpy.context, mesh)
    if not any(map(has_baked_color, scan.parts)):
        beside = " Its .mtl file and its images must lie beside it." * (mesh.suffix.lower() == ".obj")
        raise UnbakeError(
            f"{mesh} has no texture and no vertex colours, so there is nothing to de-light. "
            f"{' '.join(scan.warnings) or 'Export the scan with them, or recover it from its photos.'}{beside}"
        )
    export_file(bundle)
    for image in bpy.data.images:
        if not (image.packed_files or is_missing(image)):
            image.pack()
    return scan.warnings
