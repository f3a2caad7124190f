"""A poster with a fine grain, its photos drawn exactly, and a master of it that lacks the grain."""

import numpy as np
from scipy import ndimage

from bundles import bundle_of, camera, material, quad
from unbake.formats.color import linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.master import Master, MasterPhoto, MasterTile
from unbake.images import write_image
from unbake.scene import view_of
from unbake.triangles import flatten

SIDE, FIT = 256, 32
GRAIN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 1.3)
TRUTH = np.exp(0.25 * GRAIN / GRAIN.std())[..., None] * (0.4, 0.3, 0.2)
POSTER = quad((-1, -1, 0), (2, 0, 0), (0, 2, 0), 0)
INNER = np.s_[16:-16, 16:-16]


def scene_of(*eyes, meshes=()):
    cameras = [camera(f"view {i}", eye, (eye[0] / 4, 0, 0), span=0.9) for i, eye in enumerate(eyes)]
    return bundle_of([POSTER, *meshes], [material()], cameras, size=384)


def photo_of(scene, index, light=lambda x, y: 1 + 0.4 * x, shift=0.0, blur=0.0):
    view = view_of(scene.cameras[index], scene.film, (384, 384))
    left, bottom, width, height = view.window
    steps = (np.arange(384) + 0.5) / 384
    local = np.dstack(np.broadcast_arrays(left + steps * width, (bottom + (1 - steps) * height)[:, None], -1))
    eye, rays = view.world_from_camera[:3, 3], local @ view.world_from_camera[:3, :3].T
    x, y, _ = np.moveaxis(eye - rays * eye[2] / rays[..., 2:], 2, 0)
    at = [(y + 1) * SIDE / 2 - 0.5, (x + 1) * SIDE / 2 - 0.5 + shift]
    color = np.dstack([ndimage.map_coordinates(TRUTH[..., c], at, mode="nearest") for c in range(3)])
    return ndimage.gaussian_filter(color * light(x, y)[..., None], (blur, blur, 0)).astype(np.float32)


def files_of(photos, folder):
    files = {f"view {i}": folder / f"view {i}.exr" for i in range(len(photos))}
    for path, pixels in zip(files.values(), photos, strict=True):
        write_image(path, pixels)
    return files


def master_of(scene, photos, folder):
    triangles, full = flatten(scene), np.full((48, 48), 255, np.uint8)
    small = TRUTH.reshape(FIT, SIDE // FIT, FIT, -1, 3).mean((1, 3))
    nothing = np.zeros((FIT, FIT), bool)
    tile = MasterTile(to_words(srgb_from_linear(small)), nothing.astype(np.uint16), ~nothing, nothing)
    kept = []
    for one, file in zip(scene.cameras, files_of(photos, folder).values(), strict=True):
        view = one.world_from_camera, one.window(1), False, one.clip
        kept.append(MasterPhoto(one.name, str(file), (384, 384), (0, 0, 384, 384), *view, full, full))
    surface = triangles.corners, triangles.normals, triangles.uv, -np.minimum(triangles.instances, 1)
    return Master([tile], *surface, photos=kept)


def linear(words):
    return linear_from_srgb(words / 65535)


def kept(words, part=INNER):
    """The slope of its fine band against the truth's, and what else that band has."""
    found, true = (np.log(x.mean(2)) for x in (linear(words), TRUTH))
    found, true = ((x - ndimage.gaussian_filter(x, 2))[part] for x in (found, true))
    slope = (found * true).sum() / (true * true).sum()
    return slope, (found - slope * true).std() / true.std()
