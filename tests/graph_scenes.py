"""Many materials side by side, each on a ball of its own."""

import math

import bpy

from blender_scenes import add, primitive

COLUMNS = 10
SPACING = 2.4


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
