"""Whether the photos suggest that the light changed between them.

A cell's brightness over its own mean is free of its albedo. Each kind of changing light says how that follows from the
cell's normal, so a regression tells how much of it each kind explains.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..photos import lightings
from ..photos.lightings import Lightings
from ..photos.loading import DARK, Photos
from .cells import Cells, mean_by
from .sightings import observe_cells

SIGHTINGS = 40_000  # at most
LEAST_SIGHTINGS = 200
ROUNDS = 6  # of taking off each cell's and each photo's mean, in turns
RIDGE = 1e-3  # of the regression, for each sighting
LEAST_EXPLAINED = 0.15  # the share of the variance, from which a kind of light is suggested
LEAST_SPREAD = 0.08  # ln: what it explains must be at least this much
FLASH_SHARE = 0.85  # of what a turntable explains: a flash that explains this much is the simpler cause
FIRED = 0.5  # the share of the photos whose EXIF says that the flash fired, from which that is believed
SIGNS = {
    "turntable": "The light seems to turn with the camera, as on a turntable",
    "flash": "The photos seem to be lit by a flash",
    "several": "The photos seem to be taken under {groups} different lightings",
}


@dataclass(frozen=True)
class _Sightings:
    cell: Tensor
    view: Tensor
    normal: Tensor
    position: Tensor
    level: Tensor  # (n, 1): the logarithm of its brightness

    @staticmethod
    def of(cells: Cells, photos: Photos) -> "_Sightings":
        observed = observe_cells(cells, photos)
        stride = len(cells.cell) // SIGHTINGS + 1
        kept = (cells.cell % stride == 0) & (observed.clipped.amax(1) < 0.5)
        cell = cells.cell[kept]
        level = (observed.color[kept].mean(1, keepdim=True) + DARK).log()
        return _Sightings(cell, cells.view[kept], cells.normal[cell], cells.position[cell], level)

    def _centred(self, values: Tensor) -> Tensor:
        ones = torch.ones_like(self.level)
        for group in (self.view, self.cell) * ROUNDS:
            values = values - mean_by(group, values, ones, int(group.max()) + 1)[group]
        return values

    def explained(self, features: Tensor) -> tuple[float, Tensor]:
        """The share of the variance, and the coefficients. Too slight an effect has no share."""
        level, features = self._centred(self.level).double(), self._centred(features).double()
        ridge = RIDGE * len(level) * torch.eye(features.shape[1], device=level.device)
        coefficients = torch.linalg.solve(features.T @ features + ridge, features.T @ level)
        variance = float((features @ coefficients).square().mean())
        return variance / float(level.square().mean() + 1e-12) * (variance > LEAST_SPREAD**2), coefficients

    def by_sky(self, lit: Lightings) -> float:
        """By the spherical harmonics, up to the second order, of the normal in each state's sky."""
        state = self.view.new_tensor(lit.state)[self.view]
        x, y, z = (self.normal.new_tensor(lit.sky_from_world)[state] @ self.normal[..., None])[..., 0].T
        harmonics = torch.stack([x, y, z, x * y, y * z, z * x, x * x - y * y, z * z], 1)
        sky = functional.one_hot(self.view.new_tensor(lit.sky)[state], lit.skies)
        return self.explained((sky[..., None] * harmonics[:, None]).flatten(1))[0]

    def by_flash(self, lit: Lightings) -> float:
        offset = self.position.new_tensor(lit.flash)[self.view] - self.position
        facing = (functional.normalize(offset, dim=1) * self.normal).sum(1).clamp_min(0)
        light = facing / offset.square().sum(1).clamp_min(1e-12)
        share, (gain,) = self.explained((light / light.median().clamp_min(1e-12)).log1p()[:, None])
        return share * float(gain > 0)


def explained_shares(photos: Photos, cells: Cells) -> dict[str, float]:
    """By each kind of changing light."""
    sightings, groups = _Sightings.of(cells, photos), photos.groups
    if len(sightings.cell) < LEAST_SIGHTINGS:
        return dict.fromkeys(SIGNS, 0.0)
    return {
        "turntable": max(map(sightings.by_sky, lightings.turntables(photos.views))),
        "flash": sightings.by_flash(lightings.flash(photos.views)),
        "several": sightings.by_sky(Lightings.fixed(groups)) if groups.any() else 0.0,
    }


def suggestion(photos: Photos, cells: Cells) -> str | None:
    """For a recovery that takes the light to stay with the scene."""
    shares = explained_shares(photos, cells)
    if shares["flash"] > FLASH_SHARE * shares["turntable"]:
        shares["flash"] = max(shares["flash"], shares.pop("turntable"))
    if np.mean([shot.flash for shot in photos.shots]) > FIRED:
        shares["flash"] = 1.0
    kind = max(shares, key=shares.__getitem__)
    if shares[kind] < LEAST_EXPLAINED:
        return None
    sign = SIGNS[kind].format(groups=photos.groups.max() + 1)
    return f"{sign}, so some of it will stay in the textures. Set Lighting to {kind.title()}, or use --lighting {kind}."
