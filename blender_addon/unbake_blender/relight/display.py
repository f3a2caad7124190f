"""The scene's view transform as a table, so that the viewport can apply it and a painted picture can undo it.

Python cannot ask OpenColorIO inside Blender, but Blender will save any picture through it: here, a lattice.
"""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from .. import colors
from ..state import Scratch
from ..writing import temporary_file, written_image

# A node of the lattice is TOE * (2 ** (STOPS * u) - 1), for u from 0 to 1.
SIDE = 49  # nodes along each colour's axis
TOE = 2.0**-10  # radiance, below which they are evenly spaced
STOPS = 16  # of exposure that they span, up to a radiance of 64
WHITE_SLACK = 0.004  # one step of 8 bits: a grey this close to the brightest counts as clipped
# Undoing the table. Lengths are in u.
NEWTON_STEPS = 8
DIFFERENCE = 0.01  # about half a cell
DAMPING = 0.02  # the table is flat where colours clip
LONGEST_STEP = 0.06  # about one stop


def _shaped(linear: np.ndarray) -> np.ndarray:
    return np.log2(np.maximum(linear, 0) / TOE + 1) / STOPS


def _linear(shaped: np.ndarray) -> np.ndarray:
    return TOE * (2 ** (STOPS * shaped) - 1)


@dataclass(frozen=True)
class Display:
    table: np.ndarray  # (blue, green, red, 3): what the screen gets, from 0 to 1
    gain: float  # the exposure, which comes before the table
    stamp: object = None  # equal for equal tables

    def _lookup(self, shaped: np.ndarray) -> np.ndarray:
        at = shaped.clip(0, 1 - 1e-6) * (SIDE - 1)
        low, rows = at.astype(np.int32), self.table.reshape(-1, 3)
        first, f = low @ np.array([1, SIDE, SIDE**2], np.int32), (at - low).astype(np.float32)

        def blend(index: np.ndarray, axis: int) -> np.ndarray:
            if axis < 0:
                return rows.take(index, 0)
            near = blend(index, axis - 1)
            return near + (blend(index + SIDE**axis, axis - 1) - near) * f[..., axis, None]

        return blend(first, 2)

    def encode(self, linear: np.ndarray) -> np.ndarray:
        return self._lookup(_shaped(linear * self.gain))

    @property
    def ceiling(self) -> float:
        """The grey above which the screen gets no brighter."""
        greys = self.table[(np.arange(SIDE),) * 3].mean(1)
        return float(_linear(np.array(np.argmax(greys > greys[-1] - WHITE_SLACK) / (SIDE - 1))) / self.gain)

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        """The light that looks most like these colours, by damped Newton steps from the curve for greys."""
        keys, inverse = np.unique(
            np.round(encoded.clip(0, 1).reshape(-1, 3) * 255).astype(int) @ (1, 256, 65536),
            return_inverse=True,
        )
        wanted = np.stack([keys & 255, keys >> 8 & 255, keys >> 16], 1).astype(np.float32) / 255
        top = float(_shaped(np.array(self.ceiling * self.gain)))
        axis = np.linspace(0, top, 256)
        greys = self._lookup(axis[:, None].repeat(3, 1)).mean(1)
        shaped = np.interp(wanted, np.maximum.accumulate(greys), axis).astype(np.float32)
        for _ in range(NEWTON_STEPS):
            seen = self._lookup(shaped)
            slopes = np.stack(
                [
                    (seen - self._lookup(shaped - np.float32(DIFFERENCE) * e)) / DIFFERENCE
                    for e in np.eye(3, dtype=np.float32)
                ],
                1,
            )
            normal = slopes @ slopes.swapaxes(1, 2) + DAMPING * np.eye(3, dtype=np.float32)
            step = np.linalg.solve(normal, slopes @ (wanted - seen)[..., None])[..., 0]
            shaped = (shaped + step.clip(-LONGEST_STEP, LONGEST_STEP)).clip(0, top)
        return (_linear(shaped) / self.gain)[inverse].reshape(encoded.shape).astype(np.float32)


def _key(scene: Any) -> tuple[Any, ...]:
    view = scene.view_settings
    names = (
        "view_transform",
        "look",
        "gamma",
        "use_white_balance",
        "white_balance_temperature",
        "white_balance_tint",
    )
    curves = view.curve_mapping if view.use_curve_mapping else None
    shape = curves and [[tuple(p.location) for p in c.points] for c in curves.curves] + [
        *curves.black_level,
        *curves.white_level,
    ]
    return scene.display_settings.display_device, shape, *(getattr(view, name, None) for name in names)


def _bake(scene: Any) -> np.ndarray:
    nodes = _linear(np.linspace(0, 1, SIDE)) / 2**scene.view_settings.exposure
    lattice = np.ones((SIDE, SIDE, SIDE, 4), np.float32)
    lattice[..., :3] = colors.scene_linear(
        np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij")[::-1], -1)
    )
    with temporary_file("table.png") as path, Scratch() as scratch:
        image = scratch.own(bpy.data.images.new("Unbake scratch", SIDE, SIDE**2, float_buffer=True))
        image.pixels.foreach_set(lattice.ravel())
        # A copy has the same view settings, and the user's output stays untouched.
        other = scratch.own(scene.copy())
        settings, other.render.dither_intensity = other.render.image_settings, 0
        if hasattr(settings, "media_type"):
            settings.media_type = "IMAGE"
        settings.file_format, settings.color_mode, settings.color_depth = "PNG", "RGB", "16"
        settings.color_management, settings.compression = "FOLLOW_SCENE", 0
        saved = written_image(path, lambda: image.save_render(str(path), scene=other), is_data=True)
        return colors.read_pixels(scratch.own(saved))[..., :3].reshape(SIDE, SIDE, SIDE, 3).copy()


_last: dict[str, Any] = {}  # the last one, and the settings that it is for


def display_of(scene: Any) -> Display:
    """It makes and deletes data-blocks when the settings are new, so it must not be called while drawing."""
    if _last.get("settings") != _key(scene):
        _last.update(settings=_key(scene), table=_bake(scene))
    gain = 2**scene.view_settings.exposure * getattr(getattr(scene, "cycles", None), "film_exposure", 1)
    return Display(_last["table"], gain, _last["settings"])
