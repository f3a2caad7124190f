"""Skies blurred for each roughness, as in Karis's split sum (2013). They shade without noise, and without shadows."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.lights.environment import directions, solid_angles

from .model import SMOOTHEST

LEVELS = 7  # of roughness, in equal ratios up to 1, whose lobe is Lambert's
DIELECTRIC = 0.04  # reflectance at normal incidence
LEAST_COSINE = 0.02  # of the view
NEAR_POLE = 0.9999  # the largest sine of an elevation, since the angle's derivative is infinite at 1


class Prefilter:
    """A lobe is the same all along a row of the panorama, so its blur is a product of the rows' spectra."""

    def __init__(self, height: int, device: torch.device) -> None:
        self.height = height
        ways = directions(height)
        cosine = np.einsum("ik,jlk->ijl", ways[:, 0], ways)  # from each row's first texel
        alpha = np.geomspace(SMOOTHEST, 1, LEVELS)[:, None, None, None] ** 2
        lobes = (
            cosine.clip(0) * solid_angles(height, 2 * height) / ((1 + cosine) / 2 * (alpha**2 - 1) + 1) ** 2
        )
        spectra = np.fft.rfft(lobes / lobes.sum((2, 3), keepdims=True)).real
        self.spectra = (
            torch.tensor(spectra, dtype=torch.float32, device=device).permute(3, 0, 1, 2).flatten(1, 2)
        )

    def __call__(self, skies: Tensor) -> Tensor:
        """(3, skies * LEVELS, height, 2 * height + 2) from (skies, rows, 2 * rows, 3). Each row wraps around."""
        small = functional.avg_pool2d(skies.permute(0, 3, 1, 2), skies.shape[1] // self.height)
        waves = torch.view_as_real(torch.fft.rfft(small)).permute(3, 2, 1, 0, 4).flatten(2)
        waves = (
            (self.spectra @ waves).view(-1, LEVELS, self.height, 3, len(skies), 2).permute(3, 4, 1, 2, 0, 5)
        )
        blurred = torch.fft.irfft(torch.view_as_complex(waves.contiguous())).flatten(1, 2)
        return torch.cat([blurred[..., -1:], blurred, blurred[..., :1]], -1)


def look_up(blurred: Tensor, sky: Tensor, direction: Tensor, roughness: Tensor) -> Tensor:
    """(n, 3), by each one's number of a sky, direction in that sky, and roughness."""
    _, layers, _, width = blurred.shape
    x, y, z = direction.T
    level = (1 - roughness.log() / math.log(SMOOTHEST)).clamp(0, 1) * (LEVELS - 1)
    place = (
        ((0.5 - torch.atan2(y, x) / (2 * math.pi)) * (width - 2) + 1) / width,
        (-z).clamp(-NEAR_POLE, NEAR_POLE).acos() / math.pi,
        (sky * LEVELS + level + 0.5) / layers,
    )
    grid = 2 * torch.stack(place, 1)[None, None, None] - 1
    found = functional.grid_sample(blurred[None], grid, padding_mode="border", align_corners=False)
    return found[0, :, 0, 0].T.clamp_min(0)


def lobe_peak(normal: Tensor, mirrored: Tensor, roughness: Tensor) -> Tensor:
    """A rough lobe leans from the mirror direction to the normal, by Lagarde and de Rousiers's fit (2014)."""
    alpha = roughness.detach().square()
    return functional.normalize(
        normal.lerp(mirrored, (1 - alpha) * ((1 - alpha).clamp_min(0).sqrt() + alpha)), dim=1
    )


def reflectance(color: Tensor, roughness: Tensor, metallic: Tensor, cosine: Tensor) -> Tensor:
    """(n, 3): of the glossy lobe, by Schlick's term, which a rough surface flattens. The others are (n, 1)."""
    facing = DIELECTRIC + (color - DIELECTRIC) * metallic
    return facing + (1 - facing) * (1 - cosine.clamp(LEAST_COSINE, 1)) ** 5 * (1 - roughness) ** 2
