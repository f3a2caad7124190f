"""Each function node gives Cycles' values. One picture holds a row for each output, and a sample in each pixel."""

from dataclasses import dataclass

import bpy
import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from blender_scenes import add, cycles, empty_scene
from node_variants import FAMILIES, Variant
from unbake_blender.export.graph import constants
from unbake_blender.export.graph.functions import KINDS, describe
from unbake_kernels.core.arrays import upload
from unbake_kernels.scene.textures import Textures
from unbake_kernels.shader.nodes import FUNCTIONS

SAMPLES = 96
MOST_INPUTS = 6
TOLERANCES = {"Blackbody": 4e-3, "TexIES": 5e-3}  # Cycles has a fit to Planck's law; a profile is resampled
TOLERANCE = 5e-4


@dataclass
class Row:
    variant: Variant
    output: str
    inputs: dict
    kind: str
    function: object
    expected: np.ndarray = None


def random_inputs(variant, node):
    """By identifier, (SAMPLES, 3) numbers or a constant. Some are whole, for the special cases."""
    random, found = np.random.default_rng(1), {}
    is_texture = variant.node.startswith("Tex")
    for socket in (socket for socket in node.inputs if socket.enabled):
        numbers = random.uniform(-2, 2, (SAMPLES, 3))
        if not is_texture and variant.node != "RadialTiling":
            numbers[:24] = random.integers(-2, 3, (24, 3))
        varies = not is_texture or socket.identifier in ("Vector", "W")
        given = variant.inputs.get(socket.identifier, np.array if varies else socket.default_value)
        found[socket.identifier] = given(numbers).astype(np.float32) if callable(given) else given
    return found


def material_of(variant, number):
    """It emits that output of the node. The mesh's attributes feed the inputs that vary."""
    material = bpy.data.materials.new("Variant")
    material.cycles.emission_sampling = "NONE"
    tree = material.node_tree
    tree.nodes.remove(tree.nodes["Principled BSDF"])
    node, emission = tree.nodes.new(f"ShaderNode{variant.node}"), tree.nodes.new("ShaderNodeEmission")
    for name, value in variant.settings.items():
        setattr(node, name, value)
    if variant.prepare:
        variant.prepare(node)
    inputs, varying = random_inputs(variant, node), []
    for socket in (socket for socket in node.inputs if socket.enabled):
        value = inputs[socket.identifier]
        if isinstance(value, np.ndarray):
            attribute = tree.nodes.new("ShaderNodeAttribute")
            is_number = socket.type == "VALUE"
            attribute.attribute_name = f"{'number' if is_number else 'vector'}{len(varying)}"
            tree.links.new(attribute.outputs["Fac" if is_number else "Vector"], socket)
            varying.append(value)
            inputs[socket.identifier] = value[:, 0] if is_number else value
        else:
            socket.default_value = value
            inputs[socket.identifier] = np.tile(np.ravel(value)[:3], (SAMPLES, 1)).squeeze()
    outputs = [socket for socket in node.outputs if socket.enabled]
    tree.links.new(outputs[number], emission.inputs["Color"])
    tree.links.new(emission.outputs[0], tree.nodes["Material Output"].inputs["Surface"])
    row = Row(variant, outputs[number].identifier, inputs, node.type, describe(node))
    return material, row, varying, len(outputs)


def add_sheet(materials, values):
    """A face for each pixel. `values` are (rows, MOST_INPUTS, SAMPLES, 3)."""
    corners = np.mgrid[: len(materials) + 1, : SAMPLES + 1, :1].reshape(3, -1).T[:, [1, 0, 2]]
    first = (np.arange(len(materials))[:, None] * (SAMPLES + 1) + np.arange(SAMPLES)).reshape(-1, 1)
    mesh = bpy.data.meshes.new("Sheet")
    mesh.from_pydata(corners.tolist(), [], (first + np.array([0, 1, SAMPLES + 2, SAMPLES + 1])).tolist())
    for material in materials:
        mesh.materials.append(material)
    mesh.polygons.foreach_set("material_index", np.arange(len(materials), dtype=np.int32).repeat(SAMPLES))
    for i in range(MOST_INPUTS):
        mesh.attributes.new(f"number{i}", "FLOAT", "FACE").data.foreach_set(
            "value", values[:, i, :, 0].ravel()
        )
        mesh.attributes.new(f"vector{i}", "FLOAT_VECTOR", "FACE").data.foreach_set(
            "vector", values[:, i].ravel()
        )
    add("Sheet", mesh)


@pytest.fixture(scope="module")
def rows():
    """By family."""
    scene = empty_scene()
    found, materials, values = {family: [] for family in FAMILIES}, [], []
    for family in FAMILIES:
        for variant in family():
            number, count = 0, 1
            while number < count:
                material, row, varying, count = material_of(variant, number)
                found[family].append(row)
                materials.append(material)
                values.append(varying + [np.zeros((SAMPLES, 3))] * (MOST_INPUTS - len(varying)))
                number += 1
    add_sheet(materials, np.array(values, np.float32))
    scene.render.resolution_x, scene.render.resolution_y = SAMPLES, len(materials)
    scene.render.image_settings.color_depth, scene.cycles.filter_width = "32", 0.01
    scene.camera.data.type, scene.camera.data.ortho_scale = "ORTHO", max(SAMPLES, len(materials))
    scene.camera.location, scene.camera.rotation_euler = (SAMPLES / 2, len(materials) / 2, 1), (0, 0, 0)
    picture = cycles(samples=1)[::-1, :, :3]
    for row, pixels in zip((row for family in found.values() for row in family), picture, strict=True):
        row.expected = pixels
    return found


def lanes(values):
    columns = [upload(column, padded=False) for column in np.reshape(values, (SAMPLES, -1)).T]
    return mi.Vector3f(*columns) if len(columns) == 3 else columns[0]


def outputs_of(row):
    function = row.function
    inputs = {name: lanes(values) for name, values in row.inputs.items()}
    inputs |= {name: lanes([value] * SAMPLES) for name, value in function.constants.items()}
    textures = function.table and Textures.build([function.table])

    def table(u, v):
        return textures.lookup(mi.UInt32(0), mi.Vector2f(u, v), mi.Bool(True))

    return FUNCTIONS[row.kind](inputs, function.options, table)


@pytest.mark.parametrize("family", FAMILIES)
def test_nodes_give_the_values_of_cycles(rows, family):
    ours, last = [], None
    for row in rows[family]:
        if row.variant is not last:
            outputs, last = outputs_of(row), row.variant
        ours.append(mi.Vector3f(outputs[row.output]))
    dr.eval(ours)
    wrong = []
    for row, found in zip(rows[family], ours, strict=True):
        assert row.expected.any(), f"{row.variant}: {row.output} is black"
        errors = (np.abs(found.numpy().T - row.expected) / (1 + np.abs(row.expected))).max(1)
        # One sample may fall on the other side of a step.
        if not np.sort(errors)[-2] < TOLERANCES.get(row.variant.node, TOLERANCE) or np.isnan(errors).any():
            wrong.append(f"{row.variant}: {row.output} is off by {np.sort(errors)[[SAMPLES // 2, -2]]}")
    assert not wrong, "\n".join(wrong)


def test_constants_fold_to_the_values_of_cycles(rows):
    folded = set()
    for row in (row for family in rows.values() for row in family if row.kind in constants.NODES):
        function = row.function
        for sample in range(0, SAMPLES, 3):
            inputs = {name: values[sample] for name, values in row.inputs.items()} | function.constants
            inputs = {name: np.array(value, float, ndmin=1) for name, value in inputs.items()}
            outputs = constants.evaluate(row.kind, inputs, function.options, function.table)
            if row.output in outputs:
                tolerance = TOLERANCES.get(row.variant.node, TOLERANCE)
                found = np.resize(outputs[row.output], 3)
                assert np.allclose(found, row.expected[sample], tolerance, tolerance), (row.variant, inputs)
                folded.add(row.kind)
    assert set(constants.NODES) - folded == {"SPLAT", "DOT", "TRUNCATE"}, "only the export has these"


def test_the_export_and_the_kernels_know_the_same_nodes(rows):
    assert set(FUNCTIONS) == KINDS
    tried = {row.kind for family in rows.values() for row in family}
    assert KINDS - tried == {"SEPRGB", "COMBRGB", "SEPHSV", "COMBHSV"}, "only Blender 4 has these"
