"""What Blender would hand to the jobs that start from a result, made without Blender and without a fit.

The scene's last mesh counts as recovered, in plain grey on its own UVs. The others only cast shadows and hide it.
"""

from pathlib import Path

import numpy as np

from ..formats.asset import ASSET, Asset, AssetFolder, Look, Model, Part, Source
from ..formats.bundle import Bundle
from ..formats.corrections import Corrections, Stroke
from ..formats.delivery import ORDER, DeliveryFolder, Order
from ..formats.master import MASTER, Master, MasterPhoto, MasterTile
from ..formats.png import write_png
from ..triangles import flatten
from .scenes import BALL_RADIUS, HERE

FIT_SIDE = 16  # texels
GREY = 40_000  # of 65535, in sRGB
STROKE = Stroke("one-material", (1.5, 0, -BALL_RADIUS, 0, 1.5, -BALL_RADIUS), 0.5)  # on the floor


def grey_master(scene: Bundle, photos: dict[str, Path]) -> Master:
    triangles, size = flatten(scene), (scene.film.width, scene.film.height)
    nowhere, whole = np.zeros((FIT_SIDE, FIT_SIDE), bool), np.full(size[::-1], 255, np.uint8)
    grey = np.full((FIT_SIDE, FIT_SIDE, 3), GREY, np.uint16)
    kept = []
    for camera in scene.cameras:
        view = camera.world_from_camera, camera.window(size[0] / size[1]), False, camera.clip
        kept.append(
            MasterPhoto(camera.name, str(photos[camera.name]), size, (0, 0, *size), *view, whole, whole)
        )
    return Master(
        [MasterTile(grey, nowhere.astype(np.uint16), ~nowhere, nowhere)],
        triangles.corners,
        triangles.normals.astype(np.float16),
        triangles.uv,
        np.where(triangles.instances == len(scene.instances) - 1, 0, -1).astype(np.int32),
        photos=kept,
    )


def write_order(master: Master, folder: DeliveryFolder) -> None:
    """For `deliver`, with a stroke to spread."""
    MASTER.save(master, folder.master)
    ORDER.save(Order(None, Corrections([STROKE]), {}), folder.order)


def _part(scene: Bundle, index: int, look: int) -> Part:
    mesh = scene.meshes[index]
    count = len(mesh.triangles)
    assert mesh.uv is not None
    along_x = np.tile(np.array([1, 0, 0, 1], np.float32), (count, 3, 1))  # as the textures are projected
    looks = np.full(count, look, np.int32)
    return Part(
        mesh.name, HERE, mesh.positions, mesh.triangles, mesh.normals, along_x, mesh.uv, looks, 0 * looks
    )


def write_asset(scene: Bundle, master: Master, folder: AssetFolder) -> None:
    """For `textures`, which is to bake the recovered mesh onto a copy of itself."""
    MASTER.save(master, folder.master)
    folder.images.mkdir()
    write_png(folder.images / "grey.png", master.tiles[0].base_color)
    plain = {"base_color": Source((0.5, 0.5, 0.5)), "roughness": Source((0.5,)), "metallic": Source((0.0,))}
    maps = plain | {"base_color": Source(files={"0": "grey.png"}, srgb=True)}
    looks = [Look("recovered", sources=maps, master_tiles={"0": 0}), Look("other", (), plain)]
    last = len(scene.meshes) - 1
    scan = Model("scan", [_part(scene, i, int(i != last)) for i in range(last + 1)], looks)
    ASSET.save(Asset(scan, Model("target", [_part(scene, last, 0)], [Look("target")]), [HERE]), folder.index)
