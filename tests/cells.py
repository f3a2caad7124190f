"""Pictures that hold several variants side by side, each of which is judged by itself."""

import bpy
import numpy as np

from blender_scenes import aim, cycles, write_pair
from unbake.formats.color import srgb_from_linear
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export.scene import export_scene

DARK = 0.5  # of the picture's mean: a darker cell is judged as if it were this bright
FLARE = 0.01  # of white: on pure black, only the tails of the two pixel filters would count


def look_at_cells(scene, columns, rows, pixels=24):
    """Along Y. They are two units wide, and the centre of the top left one is the origin."""
    scene.render.resolution_x, scene.render.resolution_y = pixels * columns, pixels * rows
    scene.camera.data.type, scene.camera.data.ortho_scale = "ORTHO", 2 * max(columns, rows)
    aim(scene.camera, (columns - 1, -9, 1 - rows), (columns - 1, 0, 1 - rows))


def compare_cells(found, expected, columns, rows):
    """By column and row from the top: the PSNR, and the larger of the errors of mean colour and of alpha."""
    # Blocks of four pixels have the noise of four times the samples.
    found, expected = (x.reshape(len(x) // 2, 2, -1, 2, 4).mean((1, 3)) for x in (found, expected))
    height, width = expected.shape[0] // rows, expected.shape[1] // columns
    scores = {}
    for column, row in np.ndindex(columns, rows):
        cell = np.s_[row * height : (row + 1) * height, column * width : (column + 1) * width]
        ours, theirs = found[cell], expected[cell]
        level = max(theirs[..., :3].mean((0, 1)).max(), DARK * expected[..., :3].mean())
        shown = [srgb_from_linear((x[..., :3] * 0.18 / level + FLARE).clip(0, 1)) for x in (ours, theirs)]
        decibels = -10 * np.log10(np.mean((shown[0] - shown[1]) ** 2) + 1e-12)
        color = np.abs((ours - theirs)[..., :3].mean((0, 1))).max() / level
        error = max(color, np.abs(ours - theirs)[..., 3].mean())
        scores[column, row] = round(float(decibels), 1), round(float(error), 3)
    return scores


def assert_cells_agree(columns, rows, decibels=33, tolerance=0.03, samples=128, unlike=None):
    """With Cycles. `unlike` is a picture that must fail in every cell."""
    bundle = export_scene(bpy.context)
    ours, theirs = render(bundle, RenderSettings(samples=samples)), cycles(min(samples, 128))
    write_pair(ours, theirs)

    def agreeing(picture):
        scores = compare_cells(picture, theirs, columns, rows)
        print(scores)
        return [cell for cell, (score, error) in scores.items() if score > decibels and error < tolerance]

    assert unlike is None or not agreeing(unlike), "the change does not show"
    assert len(agreeing(ours)) == columns * rows
    return bundle
