"""A furnished, textured living room, made from nothing but code. The extension ships this file too."""

import math
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector

WIDTH, DEPTH, HEIGHT = 5.0, 4.2, 2.7
Color = tuple[float, float, float]
Point = tuple[float, float, float]


def _grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    return tuple(np.meshgrid(*[(np.arange(size) + 0.5) / size] * 2))  # type: ignore[return-value]


def _planks() -> np.ndarray:
    (u, v), random = _grid(512), np.random.default_rng(1)
    row = (v * 10).astype(int)
    along = (u + random.random(10)[row]) % 1 * 2
    shade = random.uniform(0.75, 1.15, (10, 2))[row, along.astype(int)]
    grain = 1 + 0.06 * np.sin(v * 400 + 4 * np.sin(u * 2 * math.pi + row))
    gaps = 1 - 0.55 * ((v * 10 % 1 < 0.05) | (along % 1 < 0.01))
    return (shade * grain * gaps)[..., None] * (0.68, 0.48, 0.3)


def _rug() -> np.ndarray:
    u, v = _grid(256)
    diamonds = np.abs(u * 4 % 1 - 0.5) + np.abs(v * 3 % 1 - 0.5)
    index = np.where(np.maximum(abs(u - 0.5), abs(v - 0.5)) > 0.44, 3, (diamonds * 4).astype(int) % 3)
    return np.array([(0.9, 0.85, 0.72), (0.7, 0.22, 0.18), (0.2, 0.3, 0.45), (0.85, 0.65, 0.25)])[index]


def _painting() -> np.ndarray:
    u, v = _grid(256)
    picture = (1 - v[..., None]) * (1.0, 0.7, 0.35) + v[..., None] * (0.35, 0.6, 0.85)
    picture[np.hypot((u - 0.68) * 1.5, v - 0.66) < 0.13] = (0.98, 0.9, 0.55)
    for i, color in enumerate([(0.4, 0.45, 0.6), (0.25, 0.45, 0.4), (0.15, 0.3, 0.2)]):
        picture[v < 0.5 - 0.14 * i + 0.08 * np.sin(u * (7 + 3 * i) + 2 * i)] = color
    return picture


def _stripes() -> np.ndarray:
    return np.where((_grid(64)[0] < 0.5)[..., None], (0.72, 0.8, 0.74), (0.88, 0.88, 0.8))


def _material(
    name: str,
    color: Color | np.ndarray,
    roughness: float = 0.85,
    metallic: float = 0,
    glow: Color | None = None,
) -> Any:
    """`color` is linear RGB, or an image of sRGB values."""
    material = bpy.data.materials.new(name)
    if bpy.app.version < (5, 0, 0):
        material.use_nodes = True
    tree = material.node_tree
    shader = next(node for node in tree.nodes if node.type == "BSDF_PRINCIPLED")
    shader.inputs["Roughness"].default_value, shader.inputs["Metallic"].default_value = roughness, metallic
    if isinstance(color, np.ndarray):
        texture = tree.nodes.new("ShaderNodeTexImage")
        texture.image = bpy.data.images.new(name, *color.shape[1::-1])
        texture.image.pixels.foreach_set(
            np.dstack([color, np.ones(color.shape[:2])]).astype(np.float32).ravel()
        )
        texture.image.pack()
        texture.location = -400, 300
        tree.links.new(texture.outputs["Color"], shader.inputs["Base Color"])
    else:
        shader.inputs["Base Color"].default_value = material.diffuse_color = (*color, 1)
    if glow:
        shader.inputs["Emission Color"].default_value = (*(c / max(glow) for c in glow), 1)
        shader.inputs["Emission Strength"].default_value = max(glow)
    return material


class _Room:
    def __init__(self, scene: Any) -> None:
        self.scene = scene

    def add(self, name: str, data: Any, material: Any = None) -> Any:
        if material:
            data.materials.append(material)
        obj = bpy.data.objects.new(name, data)
        self.scene.collection.objects.link(obj)
        return obj

    def quad(
        self,
        name: str,
        corner: Point,
        right: Point,
        up: Point,
        material: Any,
        repeats: tuple[float, float] = (1, 1),
    ) -> None:
        square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], np.float32)
        mesh = bpy.data.meshes.new(name)
        mesh.from_pydata((square @ np.array([right, up]) + corner).tolist(), [], [(0, 1, 2, 3)])
        mesh.uv_layers.new().uv.foreach_set("vector", (square * np.array(repeats, np.float32)).ravel())
        self.add(name, mesh, material)

    def boxes(self, name: str, material: Any, *boxes: tuple[Point, Point], bevel: float = 0.0) -> None:
        """Each box is its lowest corner and its size."""
        import bmesh  # exists only once bpy has been imported

        shape = bmesh.new()
        for low, size in boxes:
            matrix = Matrix.LocRotScale(Vector(low) + Vector(size) / 2, None, size)
            bmesh.ops.create_cube(shape, size=1, matrix=matrix)
        if bevel:
            bmesh.ops.bevel(shape, geom=shape.edges[:], offset=bevel, segments=3, affect="EDGES", profile=0.5)
        mesh = bpy.data.meshes.new(name)
        shape.to_mesh(mesh)
        shape.free()
        self.add(name, mesh, material)

    def lathe(self, name: str, material: Any, base: Point, profile: list[tuple[float, float]]) -> None:
        """`profile` is radius and height, from the bottom up."""
        n = 24
        points = [
            (r * math.cos(math.tau * i / n), r * math.sin(math.tau * i / n), z)
            for r, z in profile
            for i in range(n)
        ]
        faces = [
            (j + i, j + (i + 1) % n, j + n + (i + 1) % n, j + n + i)
            for j in range(0, len(points) - n, n)
            for i in range(n)
        ]
        mesh = bpy.data.meshes.new(name)
        mesh.from_pydata(points, [], faces, shade_flat=False)
        self.add(name, mesh, material).location = base

    def camera(self, name: str, position: Point, target: Point) -> Any:
        camera = self.add(name, bpy.data.cameras.new(name))
        camera.data.lens, camera.data.display_size, camera.location = 20, 0.15, position
        camera.rotation_euler = (Vector(target) - Vector(position)).to_track_quat("-Z", "Y").to_euler()
        return camera


def _shell(room: _Room) -> None:
    w, d, h = WIDTH, DEPTH, HEIGHT
    plaster, white = _material("Plaster", (0.7, 0.66, 0.6)), _material("White Paint", (0.8, 0.8, 0.78), 0.45)
    room.quad("Floor", (0, 0, 0), (w, 0, 0), (0, d, 0), _material("Oak", _planks(), 0.4), (2, 2))
    room.quad("Ceiling", (0, d, h), (w, 0, 0), (0, -d, 0), plaster)
    room.quad("Back Wall", (0, d, 0), (w, 0, 0), (0, 0, h), _material("Wallpaper", _stripes()), (14, 1))
    room.quad("Front Wall", (w, 0, 0), (-w, 0, 0), (0, 0, h), plaster)
    room.quad("Left Wall", (0, 0, 0), (0, d, 0), (0, 0, h), plaster)
    room.quad("Right Wall", (w, d, 0), (0, -d, 0), (0, 0, h), _material("Terracotta", (0.5, 0.22, 0.14)))
    room.quad(
        "Window",
        (0.01, 1.2, 0.9),
        (0, 1.8, 0),
        (0, 0, 1.3),
        _material("Daylight", (0, 0, 0), glow=(5, 5.6, 6.6)),
    )
    bars = [((0, y, 0.9), (0.06, 0.06, 1.3)) for y in (1.14, 2.07, 3.0)]
    room.boxes(
        "Window Frame",
        white,
        *bars,
        ((0, 1.1, 0.84), (0.14, 2.0, 0.06)),
        ((0, 1.14, 2.2), (0.06, 1.92, 0.06)),
    )
    room.boxes(
        "Skirting",
        white,
        ((0, d - 0.02, 0), (w, 0.02, 0.12)),
        ((0, 0, 0), (0.02, d - 0.02, 0.12)),
        ((w - 0.02, 0, 0), (0.02, d - 0.02, 0.12)),
    )


def _furniture(room: _Room) -> None:
    walnut, brass = (
        _material("Walnut", (0.16, 0.07, 0.03), 0.35),
        _material("Brass", (0.85, 0.6, 0.25), 0.35, 1),
    )
    room.quad("Rug", (1.3, 1.5, 0.01), (2.4, 0, 0), (0, 1.7, 0), _material("Rug", _rug(), 0.95))
    room.quad(
        "Painting", (1.85, DEPTH - 0.035, 1.35), (1.3, 0, 0), (0, 0, 0.85), _material("Painting", _painting())
    )
    room.boxes("Picture Frame", walnut, ((1.8, DEPTH - 0.03, 1.3), (1.4, 0.03, 0.95)))
    arms = [((x, 3.25, 0.02), (0.22, 0.9, 0.62)) for x in (1.28, 3.5)]
    seats = [((x, 3.27, 0.04), (0.99, 0.66, 0.4)) for x in (1.505, 2.505)]
    back = ((1.505, 3.935, 0.04), (1.99, 0.21, 0.86))
    room.boxes("Sofa", _material("Blue Velvet", (0.06, 0.17, 0.3)), *arms, *seats, back, bevel=0.05)
    room.boxes(
        "Cushion", _material("Mustard", (0.7, 0.42, 0.05)), ((1.6, 3.78, 0.44), (0.42, 0.15, 0.4)), bevel=0.06
    )
    legs = [((x, y, 0.01), (0.05, 0.05, 0.35)) for x in (2.0, 2.95) for y in (2.05, 2.55)]
    room.boxes("Table", walnut, ((1.92, 1.98, 0.36), (1.16, 0.69, 0.04)), *legs, bevel=0.008)
    vase = [(0.04 + 0.06 * math.sin(t * 0.36) ** 2, t * 0.028) for t in range(11)]
    room.lathe("Vase", _material("Celadon", (0.3, 0.55, 0.42), 0.2), (2.75, 2.35, 0.4), vase)
    room.lathe("Bowl", brass, (2.25, 2.3, 0.4), [(0.001, 0.002), (0.06, 0.003), (0.12, 0.03), (0.15, 0.08)])
    room.lathe(
        "Lamp Stand",
        brass,
        (4.2, 3.7, 0),
        [(0.16, 0), (0.15, 0.02), (0.015, 0.04), (0.015, 0.06), (0.015, 1.42)],
    )
    globe = [
        (0.001 + 0.17 * math.sin(math.pi * t / 10), 0.17 - 0.17 * math.cos(math.pi * t / 10))
        for t in range(11)
    ]
    room.lathe("Lamp", _material("Lamplight", (0, 0, 0), glow=(14, 9.5, 5)), (4.2, 3.7, 1.42), globe)
    shelves = [((4.66, 1.23, z), (0.3, 1.24, 0.03)) for z in (0.13, 0.6, 1.07, 1.54)]
    sides = [((4.66, y, 0), (0.3, 0.03, 1.57)) for y in (1.2, 2.47)]
    room.boxes("Bookcase", _material("Birch", (0.62, 0.48, 0.3), 0.5), *shelves, *sides)
    random = np.random.default_rng(2)
    for i, color in enumerate([(0.45, 0.05, 0.04), (0.05, 0.2, 0.12), (0.7, 0.65, 0.5)]):
        spots = [(1.26 + 0.075 * k, z) for z in (0.16, 0.63, 1.1) for k in range(i, 13, 3)]
        books = [((4.72, y, z), (0.2, 0.065, random.uniform(0.22, 0.36))) for y, z in spots]
        room.boxes(f"Books {i + 1}", _material(f"Cloth {i + 1}", color), *books)


def build_room(scene: Any, views: int = 20) -> None:
    """Fill an empty scene. `Camera` is the main view; `view_00` and onwards stand in a ring and look across."""
    room = _Room(scene)
    _shell(room)
    _furniture(room)
    scene.camera = room.camera("Camera", (1.0, 0.3, 1.5), (2.9, 3.2, 0.95))
    for i in range(views):
        turn, swing = math.tau * i / views, 0.7 * math.sin(i * 2.4)
        position = (2.4 + 1.7 * math.cos(turn), 1.8 + 1.25 * math.sin(turn), 1.2 + 0.45 * (i % 3))
        target = (
            2.5 - 1.6 * math.cos(turn + swing),
            2.3 - 1.4 * math.sin(turn + swing),
            (0.5, 1.1, 0.2, 1.9)[i % 4],
        )
        room.camera(f"view_{i:02}", position, target)
    scene.render.engine = "CYCLES"
    scene.render.resolution_x, scene.render.resolution_y, scene.render.resolution_percentage = 256, 192, 100
    scene.cycles.samples, scene.cycles.diffuse_bounces, scene.cycles.glossy_bounces = 64, 12, 12
    scene.cycles.sample_clamp_indirect = scene.cycles.blur_glossy = 0
