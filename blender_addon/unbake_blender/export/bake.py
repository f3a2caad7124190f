"""Baking node graphs through Cycles, on a copy of the evaluated mesh in a scene of its own."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import LUMA, Input, Material, Texture

from .. import colors
from ..meshes import get_array
from ..state import Scratch, enable_nodes
from .graph.reader import group_output
from .materials import Reading, holes_are_second, shader_sockets
from .nodes import TextureStore, output_node, scaled, source

TEXELS_A_METRE = 256  # of a baked texture, within the next two
SMALLEST = 256  # texels along its side
LARGEST = 2048  # likewise; the faces get half of that area, since their squares are rounded to powers of two
LEAST_FACE_TEXELS = 16  # a square of 4, of which the rim is margin
SAMPLES = 2  # for each texel
MARGIN = 2  # texels by which Cycles extends each face
DIELECTRIC_GLOSS = 0.05  # a dielectric's specular gives about 0.04 in the glossy pass; the rest is metal's
EMPTY_PASS = 1e-3  # a pass that is nowhere above this gets no texture


def cycles_scene(scratch: Scratch, samples: int) -> Any:
    scene = scratch.own(bpy.data.scenes.new("Unbake scratch"))
    scene.frame_current = bpy.context.scene.frame_current
    scene.render.engine = "CYCLES"
    scene.cycles.samples, scene.cycles.use_denoising = samples, False
    return scene


@contextlib.contextmanager
def selected_in(scene: Any, objects: list[Any]) -> Iterator[None]:
    """Operators then work on these objects of a scratch scene."""
    view_layer, first = scene.view_layers[0], objects[0]
    with bpy.context.temp_override(
        scene=scene, view_layer=view_layer, object=first, active_object=first, selected_objects=objects
    ):
        view_layer.update()
        for obj in objects:
            obj.select_set(True, view_layer=view_layer)
        view_layer.objects.active = first
        yield


def face_cells(mesh: Any, scale: float) -> tuple[np.ndarray, int]:
    """UVs for each corner, and the image's side: every face is stretched over a square of its own.

    Only the tracer reads these, so seams cost nothing. Squares of falling size along a Z curve leave no gaps.
    """
    starts, counts = (get_array(mesh.polygons, name, np.int32) for name in ("loop_start", "loop_total"))
    areas = get_array(mesh.polygons, "area") * scale**2
    face = np.repeat(np.arange(len(starts)), counts)
    points = get_array(mesh.vertices, "co", width=3)[get_array(mesh.loops, "vertex_index", np.int32)]
    along = points[starts + 1] - points[starts]
    across = np.cross(get_array(mesh.polygons, "normal", width=3), along)
    flat = np.stack([(points * axis[face]).sum(1) for axis in (along, across)], 1)
    low, high = np.minimum.reduceat(flat, starts), np.maximum.reduceat(flat, starts)
    flat = (flat - low[face]) / np.maximum(high - low, 1e-20)[face]

    budget = np.clip(areas.sum() * TEXELS_A_METRE**2, SMALLEST**2, LARGEST**2 / 2)
    sides = 2 ** np.round(
        np.log2(np.maximum(areas * budget / max(areas.sum(), 1e-20), LEAST_FACE_TEXELS)) / 2
    ).astype(np.int64)
    order = np.argsort(-sides, kind="stable")
    codes = np.empty_like(sides)
    codes[order] = np.cumsum(sides[order] ** 2) - sides[order] ** 2
    corner = np.stack([sum(((codes >> (2 * b + axis)) & 1) << b for b in range(16)) for axis in (0, 1)], 1)
    size = int((corner + sides[:, None]).max())
    return ((corner[face] + 1 + flat * (sides[face, None] - 2)) / size).astype(np.float32), size


class Baker:
    """Bakes the materials of one mesh. `uv` is for each of its corners."""

    def __init__(
        self, scratch: Scratch, mesh: Any, matrix: Any, materials: list[Any], store: TextureStore
    ) -> None:
        self.scratch, self.store, self.materials = scratch, store, materials
        while len(mesh.materials) < len(materials):
            mesh.materials.append(None)
        self.scene = cycles_scene(scratch, SAMPLES)
        self.object = scratch.own(bpy.data.objects.new("Unbake scratch", mesh))
        self.object.matrix_world = matrix
        self.scene.collection.objects.link(self.object)
        self.uv, size = face_cells(mesh, abs(matrix.determinant()) ** (1 / 3))
        # As an attribute it can be a ninth UV map, which `uv_layers.new` refuses.
        layer = mesh.attributes.new("Unbake scratch", "FLOAT2", "CORNER")
        layer.data.foreach_set("vector", self.uv.ravel())
        mesh.uv_layers.active = mesh.uv_layers[layer.name]
        self.image = scratch.own(
            bpy.data.images.new("Unbake scratch", size, size, float_buffer=True, is_data=True)
        )

    def bake(self, readings: list[Reading]) -> list[Material]:
        """The slots' materials, with what needed baking read from new textures."""
        results = [reading.material for reading in readings]

        def assign(name: str, pixels: np.ndarray, slots: list[int]) -> None:
            texture = self.store.add(Texture(f"baked {name}", pixels, "EXTEND"))
            value = Input((0.0,), texture, (*LUMA, 0.0))
            if name in ("base_color", "emission", "normal"):
                value = Input((0.0,) * 3, texture, (1.0, 1.0, 1.0, 0.0))
            for slot in slots:
                inverted = name == "alpha" and holes_are_second(self.materials[slot])
                changes: dict[str, Any] = {name: scaled(value, -1, 1) if inverted else value}
                if name == "normal":
                    changes = {name: scaled(value, 2, -1), "normal_strength": 1.0}
                results[slot] = replace(results[slot], **changes)

        for name in sorted({name for reading in readings for name in reading.bake}):
            slots = [i for i, reading in enumerate(readings) if name in reading.bake]
            pixels = (
                self._run("NORMAL", slots)
                if name == "normal"
                else self._run("EMIT", slots, partial(emit_input, name=name))
            )
            assign(name, self._rec709(pixels) if name in ("base_color", "emission") else pixels, slots)
        if slots := [i for i, reading in enumerate(readings) if reading.opaque_graph]:
            for name, pixels in self._from_passes(slots).items():
                if pixels[..., :3].max() > EMPTY_PASS or name in ("base_color", "roughness"):
                    assign(name, pixels, slots)
        return results

    def bake_output(self, material: Any, groups: tuple[Any, ...], output: Any) -> int:
        """The texture of one node's output, which lies within those group nodes."""
        slots = [slot for slot, one in enumerate(self.materials) if one == material]
        with Scratch() as scratch:
            pixels = self._run("EMIT", slots, lambda copy: _emit_output(copy, groups, output, scratch))
        pixels = self._rec709(pixels) if output.type == "RGBA" else pixels
        return self.store.add(Texture(f"baked {output.node.name}", pixels, "EXTEND"))

    @staticmethod
    def _rec709(pixels: np.ndarray) -> np.ndarray:
        return np.dstack([colors.rec709(pixels), pixels[..., 3]])

    def _from_passes(self, slots: list[int]) -> dict[str, np.ndarray]:
        """Principled inputs with the same colour passes."""
        diffuse, glossy, glass = (
            self._rec709(self._run(k, slots)) for k in ("DIFFUSE", "GLOSSY", "TRANSMISSION")
        )
        metal = np.maximum(glossy - DIELECTRIC_GLOSS, 0) / (1 - DIELECTRIC_GLOSS)
        total = diffuse + metal + glass

        def share(part: np.ndarray) -> np.ndarray:
            return (part[..., :3].sum(2) / np.maximum(total[..., :3].sum(2), 1e-4))[..., None].repeat(4, 2)

        return {
            "base_color": total.clip(0, 1),
            "metallic": share(metal),
            "transmission": share(glass),
            "roughness": self._run("ROUGHNESS", slots),
            "normal": self._run("NORMAL", slots),
            "emission": self._rec709(self._run("EMIT", slots)),
        }

    def _run(self, kind: str, slots: list[int], rewire: Callable[[Any], None] | None = None) -> np.ndarray:
        """Bake a pass. `rewire` is first given a copy of each slot's material."""
        with Scratch() as scratch:
            mesh = self.object.data
            for slot, original in enumerate(self.materials):
                material = scratch.own(
                    original.copy() if slot in slots else bpy.data.materials.new("Unbake scratch")
                )
                tree = enable_nodes(material)
                if rewire and slot in slots:
                    rewire(material)
                tree.nodes.active = target = tree.nodes.new("ShaderNodeTexImage")
                target.image, target.select = self.image, True
                mesh.materials[slot] = material
            with selected_in(self.scene, [self.object]):
                bpy.ops.object.bake(
                    type=kind, pass_filter={"COLOR"}, margin=MARGIN, margin_type="EXTEND", use_clear=True
                )
        return colors.read_pixels(self.image)


def _emit_output(material: Any, groups: tuple[Any, ...], output: Any, scratch: Scratch) -> None:
    """Rewire a copy of a material, and copies of the groups on the way, to emit an output of its original's."""
    trees, users = [material.node_tree], []
    for group in groups:
        users.append(trees[-1].nodes[group.name])
        users[-1].node_tree = scratch.own(group.node_tree.copy())
        trees.append(users[-1].node_tree)
    shown = trees[-1].nodes[output.node.name].outputs[list(output.node.outputs).index(output)]
    for tree, user in reversed(list(zip(trees[1:], users, strict=True))):
        name = tree.interface.new_socket(
            "Unbake scratch", in_out="OUTPUT", socket_type="NodeSocketVector"
        ).name
        tree.links.new(shown, group_output(tree).inputs[name])
        shown = user.outputs[name]
    emission = trees[0].nodes.new("ShaderNodeEmission")
    trees[0].links.new(shown, emission.inputs["Color"])
    trees[0].links.new(emission.outputs[0], output_node(material).inputs["Surface"])


def emit_input(material: Any, name: str) -> None:
    """Rewire a material to emit one of its shader's inputs."""
    tree, sockets = material.node_tree, shader_sockets(material)
    emission = tree.nodes.new("ShaderNodeEmission")
    pairs = [(sockets[name], emission.inputs["Color"])]
    if name == "emission":
        pairs.append((sockets["strength"], emission.inputs["Strength"]))
    for socket, target in pairs:
        if source(socket):
            tree.links.new(source(socket), target)
        else:
            target.default_value = socket.default_value
    tree.links.new(emission.outputs[0], output_node(material).inputs["Surface"])
