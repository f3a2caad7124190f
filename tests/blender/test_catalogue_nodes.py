"""Every shader node, with each of its choices, is exact, approximated or irrelevant."""

import bpy
import pytest

from blender_scenes import image_node, primitive, principled
from catalogue_checks import misfits
from unbake_blender.export.catalogue import NODES, SOME_SETTINGS
from unbake_blender.export.catalogue.entries import Exact, Reported
from unbake_blender.export.graph.trees import material_graph
from unbake_blender.export.nodes import TextureStore
from unbake_blender.export.scene import export_scene
from unbake_kernels.shader.check import check

IES = "IESNA:LM-63-2002\nTILT=NONE\n1 1000 1 3 1 1 2 0 0 0\n1 1 10\n0 90 180\n0\n90 50 10\n"


def test_every_node_is_sorted(scene):
    tree, found = principled()[1], {}
    inherited = bpy.types.Node.bl_rna.properties
    for name in dir(bpy.types):
        kind = getattr(bpy.types, name)
        if not (isinstance(kind, type) and issubclass(kind, bpy.types.Node)):
            continue
        try:
            own = [p for p in tree.nodes.new(name).bl_rna.properties if p.identifier not in inherited]
        except RuntimeError:  # it is for another kind of tree
            continue
        options = {p.identifier: p for p in own if p.type in ("ENUM", "BOOLEAN")}
        found[name] = misfits(NODES.get(name, ()), options | {"node": None})
    assert not {name: faults for name, faults in found.items() if faults}
    assert found.keys() == NODES.keys()


def identifiers(entries, kind):
    return [name for entry in entries if isinstance(entry, kind) for name in entry.identifiers.split()]


def new_node(tree, name, folder):
    node = image_node(tree, kind=name) if name in ("ShaderNodeTexImage", "ShaderNodeTexEnvironment") else None
    node = node or tree.nodes.new(name)
    if name == "ShaderNodeTexIES":
        (folder / "lamp.ies").write_text(IES)
        node.ies, node.filepath = bpy.data.texts.load(str(folder / "lamp.ies")), str(folder / "lamp.ies")
    return node


def test_exact_nodes_reach_the_kernels_without_a_warning(scene, tmp_path):
    """Their values are held against Cycles in the tests of graphs, functions and lobes."""
    store, traced = TextureStore([]), 0
    for name, entries in NODES.items():
        exact = identifiers(entries, Exact)
        if "node" not in exact or not name.startswith("ShaderNode"):
            continue
        material, tree, _ = principled(name)
        surface, node = tree.nodes["Material Output"].inputs["Surface"], new_node(tree, name, tmp_path)
        position = tree.nodes.new("ShaderNodeNewGeometry").outputs["Position"]
        for identifier in exact:
            option, _, choice = identifier.partition("=")
            if option != "node":
                setattr(node, option, choice or not getattr(node, option))
            for socket in (socket for socket in node.inputs if socket.enabled and socket.type != "SHADER"):
                tree.links.new(position, socket)  # or the export would fold the node away
            outputs = [socket for socket in node.outputs if socket.enabled]
            for output in outputs if option == "node" else outputs[:1]:
                tree.links.new(output, surface)
                check(material_graph(material, store))
                traced += 1
    assert not store.warnings and traced > 400


REPORTED = {name: e.words for name, entries in NODES.items() for e in entries if isinstance(e, Reported)}


@pytest.mark.parametrize("name", REPORTED)
def test_a_node_that_its_exporter_approximates_is_named(scene, coarse_bakes, name):
    material, tree, shader = principled()
    primitive("cube", material)
    node, output = tree.nodes.new(name), tree.nodes["Material Output"]
    tree.nodes.remove(shader)
    if name == "ShaderNodeVolumeInfo":
        info, node = node, tree.nodes.new("ShaderNodeVolumeScatter")
        tree.links.new(info.outputs["Density"], node.inputs["Density"])
    if "Color" in node.inputs:
        node.inputs["Color"].default_value = 0.9, 0.4, 0.1, 1
    if "Absorption Color" in node.inputs:
        node.inputs["Absorption Color"].default_value = 0.9, 0.4, 0.1, 1
    tree.links.new(node.outputs[0], output.inputs["Volume" if "Volume" in name else "Surface"])
    (warning,) = export_scene(bpy.context).warnings
    assert REPORTED[name] in warning


def test_an_image_sequence_is_named(scene, coarse_bakes, tmp_path):
    material, tree, shader = principled()
    primitive("cube", material)
    node = image_node(tree)
    node.image.save(filepath=str(tmp_path / "frame0001.png"))
    node.image = bpy.data.images.load(str(tmp_path / "frame0001.png"))
    node.image.source = "SEQUENCE"
    tree.links.new(node.outputs[0], shader.inputs["Base Color"])
    (warning,) = export_scene(bpy.context).warnings
    assert SOME_SETTINGS["Image"][1].words in warning
