"""Many materials side by side, each on a ball of its own."""

import math

import bpy
import numpy as np

from blender_scenes import add, image_node, primitive

COLUMNS = 10
SPACING = 2.4


class Nodes:
    """`nodes.Fresnel(IOR=2)` adds that node. Capitals and numbers name inputs, and the rest are settings."""

    def __init__(self, tree):
        self.tree = tree

    def __getattr__(self, kind):
        def new(*inputs, **named):
            node = self.tree.nodes.new("ShaderNode" + kind)
            self.set(node, *inputs, **named)
            return node

        return new

    def set(self, node, *inputs, **named):
        for name, value in named.items():
            if name[0].islower():
                setattr(node, name, value)
        enabled = [socket for socket in node.inputs if socket.enabled]
        sockets = [(node.inputs[k.replace("_", " ")], v) for k, v in named.items() if k[0].isupper()]
        for socket, value in [*zip(enabled, inputs, strict=False), *sockets]:
            if isinstance(value, bpy.types.Node):
                value = next(output for output in value.outputs if output.enabled)
            if isinstance(value, bpy.types.NodeSocket):
                self.tree.links.new(value, socket)
            elif value is not None:
                socket.default_value = value
        return node

    def image(self, *inputs, alpha=False, **named):
        pixels = np.random.default_rng(0).uniform(0.2, 1, (4, 4, 4))
        pixels[..., 3] = pixels[..., 3] if alpha else 1
        return self.set(image_node(self.tree, pixels=pixels), *inputs, **named)

    def output(self, **named):
        self.set(self.tree.get_output_node("ALL"), **named)

    def group(self, inputs, result, build):
        """Sockets are given by their types. `build` gets the group's nodes and inputs, and gives its output."""
        tree = bpy.data.node_groups.new("Group", "ShaderNodeTree")
        for kind in inputs:
            tree.interface.new_socket(kind, socket_type="NodeSocket" + kind)
        tree.interface.new_socket("Result", in_out="OUTPUT", socket_type="NodeSocket" + result)
        inner = Nodes(tree)
        inner.set(
            tree.nodes.new("NodeGroupOutput"), build(inner, *tree.nodes.new("NodeGroupInput").outputs[:-1])
        )
        return self.Group(node_tree=tree)


def material_of(name, build):
    material = bpy.data.materials.new(name)
    nodes = Nodes(material.node_tree)
    nodes.output(Surface=build(nodes))
    return material


def swatches(scene, materials, pixels):
    """Stretched, turned and partly mirrored balls in rows, before a camera that gives each so many pixels a side."""
    columns = min(len(materials), COLUMNS)
    rows = math.ceil(len(materials) / columns)
    ball = primitive("uv_sphere", segments=10, ring_count=6, radius=1)
    ball.data.shade_smooth()
    mesh, balls = ball.data, []
    bpy.data.objects.remove(ball)
    for index, material in enumerate(materials):
        obj = add(material.name, mesh.copy())
        obj.data.materials.append(material)
        obj.location = (
            (index % columns - (columns - 1) / 2) * SPACING,
            0,
            ((rows - 1) / 2 - index // columns) * SPACING,
        )
        obj.rotation_euler, obj.scale = (0.4, 0.7, 0.3), (1.15 * (-1) ** index, 0.9, 1)
        balls.append(obj)
    camera, distance = scene.camera, 2 * max(columns, rows) * SPACING
    camera.location, camera.rotation_euler = (0, -distance, 0), (math.pi / 2, 0, 0)
    camera.data.sensor_fit, camera.data.lens = "HORIZONTAL", 36 * distance / (columns * SPACING)
    scene.render.resolution_x, scene.render.resolution_y = columns * pixels, rows * pixels
    return balls


def cell(picture, index, pixels):
    row, column = divmod(index, picture.shape[1] // pixels)
    return picture[row * pixels : (row + 1) * pixels, column * pixels : (column + 1) * pixels]
