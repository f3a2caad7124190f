"""Videos in real codecs: their frames, their colours, their poses, and what cannot be used."""

import av
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from unbake.capture.prepare import prepare
from unbake.capture.video import extract_frames
from unbake.formats.capture import ImportJob
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.images import read_image
from unbake.monitor import Monitor

NOISE = np.random.default_rng(0).normal(size=(3, 512, 512))
SPOTS = 0.5 + sum(
    ndimage.gaussian_filter(x, s, mode="wrap") * s * 0.4 for x, s in zip(NOISE, (1.5, 4, 12), strict=True)
)


def seen(eye, turn):
    """From inside a box whose walls are spotted."""
    x, y = np.meshgrid((np.arange(320) - 159.5) / 300, (np.arange(240) - 119.5) / 300)
    rays = np.dstack([x, y, np.ones_like(x)]) @ Rotation.from_euler("y", turn).as_matrix().T
    points = eye + rays * ((np.sign(rays) * (1.5, 0.8, 3) - eye) / rays).min(2, keepdims=True)
    grey = ndimage.map_coordinates(
        SPOTS, (70 * points @ [[1, 0.3], [0.9, 1], [0.5, -1]]).transpose(2, 0, 1), order=1, mode="grid-wrap"
    )
    return grey.clip(0, 1)[..., None].repeat(3, 2)


def write_video(path, pictures, codec="libx264", layout="yuv420p", rotation=0, **color):
    with av.open(str(path), "w") as file:
        stream = file.add_stream(
            codec, rate=30, options={"crf": "12", "x265-params": "log-level=none"} if "x26" in codec else {}
        )
        stream.height, stream.width, _ = pictures[0].shape
        stream.pix_fmt = layout
        stream.set_display_rotation(rotation)
        for name, value in color.items():
            setattr(stream.codec_context, name, value)
        for picture in pictures:
            frame = av.VideoFrame.from_ndarray((picture * 65535).round().astype(np.uint16), "rgb48le")
            file.mux(stream.encode(frame.reformat(format=layout, dst_colorspace=color.get("colorspace"))))
        file.mux(stream.encode())
    return path


def frames_of(video, most=10):
    extract_frames(video, video.with_suffix(""), most, Monitor())
    return {int(file.stem[6:]): file for file in sorted(video.with_suffix("").iterdir())}


def plan_for(video, frames=0):
    return prepare(
        ImportJob(str(video.parent / "job"), str(video), str(video.parent / "copies"), frames=frames),
        Monitor(),
    )


def test_sharp_frames_are_spread_over_the_motion(tmp_path):
    turns = np.r_[np.zeros(40), np.linspace(0, 0.8, 60)]
    pictures = [seen(np.zeros(3), turn) for turn in turns]
    pictures = [ndimage.uniform_filter1d(x, 9, 1) if index % 3 else x for index, x in enumerate(pictures)]
    chosen = np.array(list(frames_of(write_video(tmp_path / "a.mp4", pictures))))
    assert len(chosen) >= 9 and not (chosen % 3).any()
    assert (chosen < 40).sum() <= 1 and np.diff(turns[chosen]).max() < 0.2


def _hlg(light):
    light = light * 0.265
    return np.where(
        light <= 1 / 12,
        np.sqrt(3 * light),
        0.17883277 * np.log((12 * light - 0.28466892).clip(1e-6)) + 0.55991073,
    )


def _pq(light):
    y = (light * 0.0203) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * y) / (1 + 18.6875 * y)) ** 78.84375


WIDE = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
HDR = {"color_primaries": 9, "colorspace": 9}


@pytest.mark.parametrize(
    ("name", "codec", "layout", "color", "curve"),
    [
        ("a.mp4", "libx264", "yuv420p", {"colorspace": 1}, None),
        ("a.MOV", "libx265", "yuv420p10le", HDR | {"color_trc": 18}, _hlg),
        ("a.mp4", "libx265", "yuv420p10le", HDR | {"color_trc": 16}, _pq),
        ("a.mov", "prores_ks", "yuv422p10le", {"colorspace": 1}, None),
    ],
)
def test_a_portrait_video_comes_upright_and_in_its_colours(tmp_path, name, codec, layout, color, curve):
    patch = np.array([2.5, 1.0, 0.4]) if curve else np.array([0.8, 0.4, 0.2])
    pictures = [seen(np.zeros(3), turn)[:96, :128] for turn in np.linspace(0, 0.3, 12)]
    for picture in pictures:
        picture[:32, :32] = curve(WIDE @ patch) if curve else patch
    image = read_image(
        next(iter(frames_of(write_video(tmp_path / name, pictures, codec, layout, -90, **color)).values()))
    )
    assert image.shape[:2] == (128, 96)
    np.testing.assert_allclose(image[16, -16, :3], patch if curve else linear_from_srgb(patch), rtol=0.06)


def test_a_video_is_posed_and_its_frames_outlast_the_job(tmp_path):
    eyes = np.array([(x, 0.1 * np.sin(4 * x), 0.3 * x * x) for x in np.linspace(-0.9, 0.9, 24)])
    plan = plan_for(write_video(tmp_path / "walk.mp4", [seen(eye, -0.3 * eye[0]) for eye in eyes]), 10)
    assert plan.name == "walk" and len(plan.cameras) >= 8
    assert all(str(tmp_path / "copies") in planned.camera.photo for planned in plan.cameras)
    found = np.array([planned.camera.world_from_camera[3:12:4] for planned in plan.cameras])
    true = eyes[[int(planned.camera.name[6:]) for planned in plan.cameras]]
    true, posed = (np.linalg.norm(p[:, None] - p, axis=2) for p in (true, found))
    np.testing.assert_allclose(posed / posed.max(), true / true.max(), atol=0.04)


def _with_unknown_codec(path):
    path.write_bytes(path.read_bytes().replace(b"avc1", b"zzz9").replace(b"avcC", b"zzzC"))


@pytest.mark.parametrize(
    ("turn", "spoil", "message"),
    [
        (0, None, "no parallax: the camera hardly moves"),
        (0.7, None, "no parallax: the camera turns on the spot"),
        (0.7, _with_unknown_codec, "codec that cannot be decoded"),
        (0.7, lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated or damaged"),
    ],
)
def test_a_video_that_cannot_be_used_gets_its_reason(tmp_path, turn, spoil, message):
    video = write_video(tmp_path / "a.mp4", [seen(np.zeros(3), x) for x in np.linspace(0, turn, 16)])
    (spoil or str)(video)
    with pytest.raises(UnbakeError, match=message):
        plan_for(video, 8)
    assert not (tmp_path / "copies").exists()


def test_too_few_posed_frames_are_refused(tmp_path):
    pictures = [seen(np.array([x, 0, 0]), -0.3 * x) for x in np.linspace(-0.7, 0.7, 6)]
    strangers = np.random.default_rng(1).normal(size=(8, 240, 320, 1))
    pictures += list((0.5 + ndimage.gaussian_filter(strangers, (0, 1.5, 1.5, 0))).clip(0, 1).repeat(3, 3))
    with pytest.raises(UnbakeError, match=r"Only \d of the \d+ frames .* too few"):
        plan_for(write_video(tmp_path / "a.mp4", pictures))
