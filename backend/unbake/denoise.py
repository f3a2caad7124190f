"""Open Image Denoise."""

import contextlib

import numpy as np
import pyoidn
import torch
from torch import Tensor

from .device import torch_device


def denoise_tensors(color: Tensor, albedo: Tensor, normal: Tensor, fast: bool = False) -> Tensor:
    """All three are (height, width, 3) and on one device, which does the work. `color` is linear and unbounded."""
    color, albedo, normal = (x.nan_to_num().float() for x in (color, albedo, normal))
    layers = color.clamp_min(0), albedo.clamp(0, 1), normal
    quality = "fast" if fast else "high"
    if color.is_cuda:
        with contextlib.suppress(RuntimeError):  # OIDN knows fewer cards than torch does, and needs memory
            return pyoidn.denoise(*layers, hdr=True, quality=quality)
    clean = pyoidn.denoise(*(x.cpu().numpy() for x in layers), hdr=True, quality=quality)
    return torch.from_numpy(clean).to(color.device)


def denoise(color: np.ndarray, albedo: np.ndarray, normal: np.ndarray, fast: bool = False) -> np.ndarray:
    """The same for arrays, on the device in use."""
    noisy, *guides = (
        torch.from_numpy(np.array(x, np.float32)).to(torch_device()) for x in (color, albedo, normal)
    )
    return denoise_tensors(noisy, guides[0], guides[1], fast).cpu().numpy()
