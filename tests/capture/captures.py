"""Small captures of a few coloured dots, written as each tool writes them, and checks through real cameras.

The lens equations and axis conventions here are spelled out apart from the product's, which they check.
"""

import json
import struct
from dataclasses import dataclass, field
from pathlib import Path

import bpy
import numpy as np
import OpenImageIO as oiio
from bpy_extras.object_utils import world_to_camera_view
from mathutils import Vector
from scipy.spatial.transform import Rotation

from unbake.capture.prepare import prepare
from unbake.formats.capture import IMPORT_PLAN, ImportJob, unused_folder
from unbake.monitor import Monitor
from unbake_blender.capture.build import build_capture

DOTS = np.array([[0.7, 0.1, -0.3], [-0.6, 0.5, -0.2], [-0.1, -0.7, 0.1], [0.2, 0.3, 0.7], [0, 0, -0.6]])
FACES = [(3, 0, 1), (3, 1, 2), (3, 2, 0), (4, 1, 0), (4, 2, 1), (4, 0, 2)]
TILT = Rotation.from_rotvec([1.9, -0.4, 0.6]).as_matrix()  # a solution lies any way up
FLIP = np.diag([1.0, -1, -1])


def brown(k=(), p=(0, 0), divisor=()):
    def distort(x, y):
        r2 = x * x + y * y
        gain = np.polyval([*k[::-1], 1], r2) / np.polyval([*divisor[::-1], 1], r2)
        return (
            x * gain + 2 * p[0] * x * y + p[1] * (r2 + 2 * x * x),
            y * gain + 2 * p[1] * x * y + p[0] * (r2 + 2 * y * y),
        )

    return distort


def radially(radius_of, then=lambda x, y: (x, y)):
    def distort(x, y):
        r = np.hypot(x, y)
        return then(x * radius_of(r) / r, y * radius_of(r) / r)

    return distort


@dataclass
class View:
    name: str
    rotation: np.ndarray  # capture_from_camera, looking down +Z with +Y down
    position: np.ndarray
    size: tuple = (160, 120)
    focal: tuple = (130, 130)
    center: tuple = (86, 55)
    distort: object = field(default_factory=brown)
    skew: float = 0
    dots: np.ndarray = field(default_factory=DOTS.copy)  # in the capture's coordinates

    def pixels(self, points):
        local = (points - self.position) @ self.rotation
        x, y = self.distort(local[:, 0] / local[:, 2], local[:, 1] / local[:, 2])
        return np.c_[self.focal[0] * x + self.skew * y + self.center[0], self.focal[1] * y + self.center[1]]

    def photo(self, scale=1.0):
        """The first three dots, each in a channel of its own."""
        across, down = (
            np.exp(-np.square((np.arange(round(side * scale))[:, None] + 0.5) / scale - middles) / 12)
            for side, middles in zip(self.size, self.pixels(self.dots[:3]).T, strict=True)
        )
        return (255 * down[:, None] * across).round().astype(np.uint8)

    def matrix(self, axes=FLIP):
        return np.r_[np.c_[self.rotation @ axes, self.position], [[0, 0, 0, 1]]]


def orbit(count=4, world=None, turns=0, **lens):
    """Level cameras around the dots. Their photos need `turns` anticlockwise to be upright."""
    views, world = [], np.eye(3) if world is None else world
    for i in range(count):
        angle = 0.3 + 2 * np.pi * i / count
        position = np.array([2.2 * np.cos(angle), 2.2 * np.sin(angle), 0.6 + 0.9 * (i % 2)])
        forward = -position / np.linalg.norm(position)
        right = np.cross(forward, (0, 0, 1)) / np.linalg.norm(forward[:2])
        down = np.cross(forward, right)
        for _ in range(turns):
            right, down = -down, right
        rotation = world @ np.c_[right, down, forward]
        views.append(View(f"v{i}.png", rotation, world @ position, dots=DOTS @ world.T, **lens))
    return views


def save(path, values, **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = oiio.ImageBuf(np.ascontiguousarray(np.atleast_3d(values)))
    image.specmod().attribute("oiio:UnassociatedAlpha", int(values.dtype.kind == "u"))
    for name, value in attributes.items():
        image.specmod().attribute(name, *(value if isinstance(value, tuple) else [value]))
    assert image.write(str(path)), image.geterror()


def load(path):
    config = oiio.ImageSpec()
    config.attribute("oiio:UnassociatedAlpha", 1)
    file = oiio.ImageInput.open(str(path), config)
    values, spec = file.read_image(file.spec().format), oiio.ImageSpec(file.spec())
    file.close()
    return values, spec


def photograph(folder, views, scale=1.0, **attributes):
    for view in views:
        save(folder / view.name, view.photo(scale), **attributes)


def words(*values):
    return " ".join(str(value) for part in values for value in np.ravel(part).tolist())


def write_colmap(folder, views, model="PINHOLE", parameters=(130, 130, 86, 55), number=None, points=None):
    """Text; or binary, given the model's number."""
    points = views[0].dots if points is None else points
    (sparse := folder / "sparse/0").mkdir(parents=True, exist_ok=True)
    poses = [
        [*np.roll(Rotation.from_matrix(v.rotation.T).as_quat(), 1), *(-v.rotation.T @ v.position)]
        for v in views
    ]
    if number is None:
        files = {
            "cameras": [words(i, model, v.size, parameters) for i, v in enumerate(views)],
            "images": [
                f"{words(i, poses[i], i, v.name)}\n{'1.5 2.5 -1 ' * 4 * (i % 2)}" for i, v in enumerate(views)
            ],
            "points3D": [words(i, point, (255, 128, 0), 0.5, 1, 0) for i, point in enumerate(points)],
        }
        for name, lines in files.items():
            header = f"# Number of {name.removesuffix('3D')}: {len(lines)}"
            (sparse / f"{name}.txt").write_text("\n".join([header, *lines, ""]), encoding="utf-8")
        return sparse / "images.txt"
    layout, keypoint = f"<IiQQ{len(parameters)}d", struct.pack("<Qddq", 1, 1.5, 2.5, -1)
    records = {
        "cameras": [struct.pack(layout, i, number, *v.size, *parameters) for i, v in enumerate(views)],
        "images": [
            struct.pack("<I7dI", i, *poses[i], i) + v.name.encode() + b"\0" + keypoint
            for i, v in enumerate(views)
        ],
        "points3D": [
            struct.pack("<Q3d3BdQII", i, *p, 255, 128, 0, 0.5, 1, 1, 0) for i, p in enumerate(points)
        ],
    }
    for name, rows in records.items():
        (sparse / f"{name}.bin").write_bytes(struct.pack("<Q", len(rows)) + b"".join(rows))
    return sparse / "images.bin"


def write_transforms(path, views, own=lambda view: {}, **shared):
    frames = [{"file_path": v.name, "transform_matrix": v.matrix().tolist()} | own(v) for v in views]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(shared | {"frames": frames}, indent=1))
    return path


def write_metashape(
    folder, views, calibration, kind="frame", similarity=None, component=False, orientation=1
):
    """`similarity` is capture_from_chunk, as a scale, a rotation and a translation."""
    scale, rotation, translation = similarity or (1, np.eye(3), np.zeros(3))
    transform = (
        f"<transform><rotation>{words(rotation)}</rotation><translation>{words(translation)}</translation>"
        f"<scale>{scale}</scale></transform>" * bool(similarity)
    )
    cameras, member = "", 'component_id="1"' * component
    for view in views:
        matrix = np.c_[rotation.T @ view.rotation, rotation.T @ (view.position - translation) / scale]
        group, _, label = view.name.removesuffix(".png").rpartition("/")
        camera = (
            f'<camera sensor_id="0" {member} label="{label}">'
            f"<transform>{words(matrix)} 0 0 0 1</transform><orientation>{orientation}</orientation></camera>\n"
        )
        cameras += f'<group label="{group}">{camera}</group>' if group else camera
    values = "".join(f"<{tag}>{value}</{tag}>" for tag, value in calibration.items())
    components = f'<components><component id="0"/><component id="1">{transform}</component></components>'
    (folder / "cameras.xml").write_text(
        f'<?xml version="1.0" encoding="UTF-8"?>\n<document><chunk><sensors><sensor id="0" type="{kind}">\n'
        f'<calibration type="{kind}" class="initial"><f>50</f></calibration>\n'
        f'<calibration type="{kind}" class="adjusted"><resolution width="160" height="120"/>{values}'
        f"</calibration></sensor></sensors>\n{components * component}<cameras>{cameras}</cameras>{transform}"
        "</chunk></document>\n"
    )
    return folder / "cameras.xml"


def write_meshroom(folder, views, version, rig=None, **intrinsic):
    """`rig` is rig_from_camera, as a rotation and a position."""

    def strings(value):
        return [str(item) for item in np.ravel(value, "F")] if np.ndim(value) else str(value)

    def pose(rotation, position):
        return {"rotation": strings(rotation.T), "center": strings(position)}

    turn, place = rig or (np.eye(3), np.zeros(3))
    in_rig = {"rigId": "9", "subPoseId": "0", "isPoseIndependant": "false"} if rig else {}
    document = {
        "version": version.split("."),
        "views": [
            {"viewId": str(i), "poseId": str(i), "intrinsicId": "7", "path": f"D:\\scan\\shots\\{v.name}"}
            | in_rig
            for i, v in enumerate(views)
        ],
        "intrinsics": [
            {"intrinsicId": "7", "width": "160", "height": "120"}
            | {k: strings(v) for k, v in intrinsic.items()}
        ],
        "poses": [
            {"poseId": str(i), "pose": {"transform": pose(r := v.rotation @ turn.T, v.position - r @ place)}}
            for i, v in enumerate(views)
        ],
        "rigs": [{"rigId": "9", "subPoses": [{"pose": pose(turn, place)}]}],
        "structure": [{"X": strings(dot), "color": ["255", "128", "0"]} for dot in views[0].dots],
    }
    (folder / "cameras.sfm").write_text(json.dumps(document, indent=1))
    return folder / "cameras.sfm"


def write_realitycapture(folder, views, coefficients=(0,) * 6):
    lines = ["#name,x,y,alt,heading,pitch,roll,f,px,py,k1,k2,k3,k4,t1,t2"]
    for view in views:
        m, side = view.matrix(), max(view.size)
        angles = np.degrees([np.arctan2(m[0, 1], m[1, 1]), np.arcsin(m[2, 1]), np.arctan2(-m[2, 0], m[2, 2])])
        lens = 36 * view.focal[0] / side, *((view.center - np.divide(view.size, 2)) / side)
        lines.append(",".join([view.name, *words(view.position, angles, lens, coefficients).split()]))
    (folder / "cameras.csv").write_text("\n".join([*lines, ""]), encoding="utf-8")
    return folder / "cameras.csv"


def write_ply(path, vertices=DOTS, faces=FACES):
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(vertices)}\nproperty float x\n"
        f"property float y\nproperty float z\nelement face {len(faces)}\n"
        "property list uchar int vertex_indices\nend_header\n"
    )
    body = np.asarray(vertices, "<f4").tobytes() + b"".join(struct.pack("<B3i", 3, *face) for face in faces)
    path.write_bytes(header.encode() + body)
    return path


def import_capture(capture, **options):
    """Both halves in this process, into the emptied scene. Returns the warnings."""
    bpy.data.batch_remove([*bpy.data.objects, *bpy.data.collections, *bpy.data.images, *bpy.data.materials])
    work = capture if capture.is_dir() else capture.parent
    options = {name: str(value) if isinstance(value, Path) else value for name, value in options.items()}
    job = ImportJob(str(work / ".job"), str(capture), str(unused_folder(work / "copies")), **options)
    prepare(job, monitor := Monitor())
    return monitor.warnings + build_capture(bpy.context, IMPORT_PLAN.load(job.plan), None)


def photos_by_camera():
    return {
        obj.name: Path(bpy.path.abspath(obj.data.background_images[0].image.filepath))
        for obj in bpy.context.scene.objects
        if obj.type == "CAMERA" and obj.data.background_images
    }


def in_world(points):
    (root,) = (obj for obj in bpy.context.scene.objects if obj.type == "EMPTY")
    matrix = np.reshape(root["unbake_world_from_capture"], (4, 4))
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def assert_dots_reproject(points, count=4, tolerance=0.15, roll=0.02):
    """Through each upright Blender camera, the points land on the dots of its background image."""
    scene, photos = bpy.context.scene, photos_by_camera()
    assert len(photos) == count
    for name, path in photos.items():
        camera, values = scene.objects[name], load(path)[0].astype(float)
        height, width = values.shape[:2]
        assert abs(height - width * scene.render.resolution_y / scene.render.resolution_x) <= 1
        assert abs(camera.matrix_world[2][0]) < roll and camera.matrix_world[2][1] > 0.5
        grid = np.dstack(np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5))
        for channel, point in enumerate(in_world(points[:3])):
            u, v, _ = world_to_camera_view(scene, camera, Vector(point))
            weights = (values[..., channel] - 0.2 * values[..., channel].max()).clip(0)
            found = np.tensordot(weights, grid) / weights.sum()
            np.testing.assert_allclose(found, (u * width, (1 - v) * height), atol=tolerance, err_msg=name)
