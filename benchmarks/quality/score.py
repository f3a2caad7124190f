"""A recovered .blend held against its scene's truth. docs/quality.md defines each figure."""

from pathlib import Path

import numpy as np

from unbake.formats.bundle import LUMA
from unbake.formats.color import srgb_from_linear
from unbake.formats.errors import UnbakeError
from unbake.images import read_image

from . import cycles
from .relight import Rig, Views, read_rig, relight

MIDDLE_GREY = 0.18  # linear; the truth's mean luminance is exposed to this
COVERED = 0.99  # of a pixel; less, and it mixes with the background or with a surface that is not scored
NEARLY_WHITE = 0.95  # linear base colour; hardly any real surface reflects more
DARKEST_FITTED = 0.01  # exposed linear; a darker pixel's ratio is mostly noise
LAMP_PERCENTILE = 95  # of a photo's luminance; lamps and sky above it must not set its exposure
PHOTO_SAMPLES = 12  # paths a pixel under the result's own light, before denoising
DEFAULT_SIZE = (256, 192)  # pixels of a test view, where no expected.npz sets them
PHOTO_FOLDERS = ("photos", "photos_jpeg", "photos_phone")  # the most faithful first

Figures = dict[str, float]


def psnr(found: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(max(np.square(found - truth).mean(), 1e-10)))


def _shown_psnr(found: np.ndarray, truth: np.ndarray) -> float:
    return psnr(srgb_from_linear(np.clip(found, 0, 1)), srgb_from_linear(np.clip(truth, 0, 1)))


def _least_squares_gain(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.einsum("pc,pc->c", found, truth) / np.maximum(np.einsum("pc,pc->c", found, found), 1e-12)


def _truth(folder: Path, rig: Rig) -> Views:
    if not (folder / "expected.npz").exists():
        return relight(folder / "truth.blend", rig, DEFAULT_SIZE)
    with np.load(folder / "expected.npz") as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


def compare_materials(found: Views, truth: Views) -> tuple[Figures, list[np.ndarray]]:
    """The figures, and the sheet's rows."""
    scored = truth["scored"][..., 0] > COVERED
    exposure = MIDDLE_GREY / (truth["relit"][scored] @ LUMA).mean()
    figures, rows = {}, []
    for label, name, scale, measure in (
        ("relit", "relit", exposure, _shown_psnr),
        ("albedo", "Base Color", 1.0, psnr),
    ):
        ours, theirs = (views[name][scored].astype(float) * scale for views in (found, truth))
        figures[f"{label}_psnr"] = measure(ours, theirs)
        figures[f"{label}_psnr_rescaled"] = measure(ours * _least_squares_gain(ours, theirs), theirs)
        rows += [truth[name] * scale, found[name] * scale]
    figures["roughness_mae"] = float(np.abs(found["Roughness"] - truth["Roughness"])[scored].mean())
    figures["white_share"] = float((found["Base Color"][scored].max(1) > NEARLY_WHITE).mean())
    return figures, [*rows, truth["Roughness"], found["Roughness"]]


def compare_photos(found: np.ndarray, photos: np.ndarray) -> tuple[Figures, list[np.ndarray]]:
    """Both are (views, height, width, 4). The gain is a median, since lamps would rule a least-squares one."""
    shown = photos[..., 3] > COVERED
    luminance = photos[shown][:, :3] @ LUMA
    exposure = MIDDLE_GREY / np.minimum(luminance, np.percentile(luminance, LAMP_PERCENTILE)).mean()
    ours, theirs = (pictures[shown][:, :3] * exposure for pictures in (found, photos))
    fitted = ((theirs > DARKEST_FITTED) & (theirs < 1)).all(1)
    gain = np.median(theirs[fitted] / np.maximum(ours[fitted], 1e-9), axis=0)
    figures = {
        "photo_psnr": _shown_psnr(ours, theirs),
        "photo_psnr_rescaled": _shown_psnr(ours * gain, theirs),
    }
    return figures, [photos[..., :3] * exposure, found[..., :3] * photos[..., 3:] * gain * exposure]


def _retake_photos(folder: Path, result: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The result under the light that was written back, and the photos from the same cameras."""
    scene = cycles.open_blend(result)
    source = next((folder / name for name in PHOTO_FOLDERS if (folder / name).is_dir()), folder / "photos")
    files = sorted(file for file in source.glob("*.*") if file.stem in scene.objects)
    if not files:
        raise UnbakeError(f"No photo in {source} is named after a camera of {result}.")
    files = [files[i * len(files) // count] for i in range(count)]
    photos = np.stack([read_image(file) for file in files])
    cycles.configure((photos.shape[2], photos.shape[1]), PHOTO_SAMPLES)
    cycles.sample_world_coarsely()
    scene.render.film_transparent = False
    return np.stack([cycles.render(scene.objects[file.stem])["Combined"] for file in files]), photos


def _sheet(rows: list[np.ndarray]) -> np.ndarray:
    """Each row is scaled to the width of the first."""
    strips = [np.hstack(list(row)) for row in rows]
    for i, strip in enumerate(strips):
        step = strip.shape[1] / strips[0].shape[1]
        counts = round(len(strip) / step), strips[0].shape[1]
        strips[i] = strip[np.ix_(*((np.arange(count) * step).astype(int) for count in counts))]
    return np.vstack(strips).astype(np.float32)


def score(folder: Path, result: Path) -> tuple[Figures, np.ndarray]:
    """The figures, and a linear sheet of truth above result: relit, base colour, roughness, and as photographed."""
    if not (folder / "truth.blend").exists() and not all(
        (folder / name).exists() for name in ("rig.json", "expected.npz")
    ):
        raise UnbakeError(f"{folder} has no truth. Give it a truth.blend, or a rig.json and an expected.npz.")
    rig = read_rig(folder)
    truth = _truth(folder, rig)
    count, height, width = truth["relit"].shape[:3]
    materials, material_rows = compare_materials(relight(result, rig, (width, height)), truth)
    light, light_rows = compare_photos(*_retake_photos(folder, result, count))
    return materials | light, _sheet(material_rows + light_rows)
