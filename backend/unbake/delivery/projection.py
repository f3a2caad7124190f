"""Painting one photo's detail onto the texels that chose it."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .choice import Choice
from .sampling import encoded
from .stage import Stage, view_of_photo, way_to_camera
from .unlit import UnlitPhoto

TEXELS_AT_ONCE = 1 << 18  # bounds memory
AROUND = np.ones((3, 3), bool)


def _opacity(choice: Choice, index: int, row: Tensor, column: Tensor, factor: int) -> Tensor:
    """(patches, factor ** 2), for the texels of those patches.

    Photos fade into each other over one patch. They are painted in their order, so one covers fully until it meets an
    earlier one.
    """
    side = len(choice.photo)
    steps = torch.arange(-1, 2)
    rows, columns = ((x[:, None] + steps).clamp(0, side - 1) for x in (row, column))
    around = torch.from_numpy(choice.photo)[rows[:, :, None], columns[:, None]].flatten(1)
    tent = (1 - ((torch.arange(factor) + 0.5) / factor - 0.5 - steps[:, None]).abs()).clamp_min(0)
    weights = torch.kron(tent, tent)
    return ((around == index).float() @ weights) / ((around <= index).float() @ weights).clamp_min(1e-9)


def paint(stage: Stage, unlit: UnlitPhoto, index: int, tile: int, choice: Choice, words: np.ndarray) -> None:
    """Onto the texture `words`, in which each texel of the `choice` is a patch. The photo has that `index`."""
    side = len(words)
    factor = side // len(choice.photo)
    view = view_of_photo(unlit.photo)
    own = choice.photo == index
    near_charts = ndimage.binary_dilation(choice.covered, AROUND)
    patches = torch.from_numpy(np.argwhere(ndimage.binary_dilation(own, AROUND) & near_charts))
    density = torch.from_numpy(choice.density)
    within = torch.cartesian_prod(torch.arange(factor), torch.arange(factor))
    texels = words.reshape(-1, 3)
    for some in patches.split(max(TEXELS_AT_ONCE // factor**2, 1)):
        opacity = _opacity(choice, index, some[:, 0], some[:, 1], factor).flatten()
        if not len(kept := opacity.nonzero()[:, 0]):
            continue
        row, column = (some[:, None] * factor + within).reshape(-1, 2)[kept].unbind(1)
        position, found = stage.positions(tile, side, column, row)
        at, depth = view.picture_from_world(position)
        at /= at.new_tensor(view.size)
        found = found & (at.amin(1) > 0) & (at.amax(1) < 1) & (depth > view.clip[0])
        found &= stage.visible(position, way_to_camera(view, position, depth.clamp_min(view.clip[0])))
        row, column, at, opacity = (x[found] for x in (row, column, at, opacity[kept]))
        color, share = unlit.base_color(at, density[row // factor, column // factor].float() / factor)
        where = (row * side + column).numpy()
        before = torch.from_numpy(texels[where].astype(np.float32))
        texels[where] = before.lerp_(encoded(color), (opacity * share)[:, None]).round_().numpy()
