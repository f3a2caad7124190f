"""What the fit has learned of each photo, for taking the fine detail from it later (`delivery/`)."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from ...delivery.config import MeritConfig
from ...delivery.sampling import blurred, masked_blur, ramp
from ...delivery.sizes import LARGEST_FIT
from ...device import to_torch
from ...formats.color import to_bytes
from ...formats.master import MasterPhoto
from ...photos.loading import Photos
from ...photos.ray_queries import hits, pixel_rays
from ..study import Study
from .demodulate import Observations


def hold_more_detail(photos: Photos, sides: np.ndarray) -> bool:
    """Than tiles of those sides have got from them. If not, the fit is better: it has averaged their noise away."""
    return photos.reduced or photos.misaligned or bool(sides.max() >= LARGEST_FIT)


def _lit(color: Tensor, albedo: Tensor, usable: Tensor, config: MeritConfig) -> Tensor:
    """(rows, columns): how far local contrast is the traced light's. Finer contrast is taken to be alike."""
    shown = (color + config.dark * color.mean()).log()
    logs = torch.stack([shown, shown - (albedo.clamp_min(0) + config.dark).log()])
    photo, light = logs - masked_blur(logs, usable, config.window)
    both, total = masked_blur(torch.stack([photo * light, photo * photo]), usable, config.window)
    return ramp(both / (total + config.least_edge**2), *config.lit)


def _facing(photos: Photos, index: int, geometry: Geometry) -> Tensor:
    rays = pixel_rays(photos, photos.all_of(index), 1, None)
    hit = hits(geometry, rays)
    return (hit.smooth_normal * to_torch(rays.direction).T).sum(1).abs() * hit.valid


def _border(like: Tensor, config: MeritConfig) -> Tensor:
    """Falls towards a photo's border, so that it hands over to another while it still has pixels."""
    rows, columns = ((torch.arange(n, device=like.device) + 0.5) / n for n in like.shape)
    return torch.outer(*(ramp(x.minimum(1 - x), -config.border / 4, config.border) for x in (rows, columns)))


def master_photos(
    study: Study, observed: Observations, inliers: Observations, config: MeritConfig
) -> list[MasterPhoto]:
    """`inliers` is `observed`, with less weight where a photo contradicts the others."""
    photos, found = study.photos, []
    for index, (view, source) in enumerate(zip(photos.views, photos.sources, strict=True)):
        part = slice(*photos.starts[index : index + 2].tolist())
        columns = (
            observed.weight[part],
            inliers.weight[part],
            photos.color[part].mean(1),
            observed.base_color[part].mean(1),
            observed.gloss[part],
            _facing(photos, index, study.geometry),
        )
        weight, believed, color, albedo, gloss, facing = torch.stack(columns).view(-1, *view.size[::-1])
        usable = (weight > 0) & (facing > 0)
        near, far = (max(reach * max(view.size), 1) for reach in (config.outlier_blur, config.region))
        agreement = torch.div(*blurred(torch.stack([believed, weight + 1e-12]), near))
        facing, quality = masked_blur(torch.stack([facing, weight]), usable, far)
        sharp = color.new_tensor(source.sharpness)[None, None]
        sharp = functional.interpolate(sharp, color.shape, mode="bilinear")[0, 0]
        merit = sharp * facing**config.facing_power * quality**config.quality_power * _border(color, config)
        outlines = blurred(study.edges[part].float().view(1, *color.shape), near / 2)[0] * near
        merit *= ramp(agreement, 0, config.full_agreement) / (1 + config.outline * outlines)
        maps = (
            merit.clamp_min(1 / 255),
            ramp(agreement, *config.agreement),
            _lit(color, albedo, usable, config),
            torch.div(*blurred(torch.stack([gloss, color + 1e-12]) * usable + 1e-30, config.window)),
        )
        merit, share, lit, veil = (to_bytes((x * usable).cpu().numpy()) for x in maps)
        found.append(
            MasterPhoto(
                photos.names[index],
                str(source.file),
                source.size,
                source.crop,
                tuple(np.ravel(view.world_from_camera).tolist()),
                tuple(map(float, view.window)),
                view.orthographic,
                view.clip,
                merit,
                share,
                None if photos.flows is None else photos.flows[index].cpu().numpy(),
                lit if lit.any() else None,
                veil,
            )
        )
    return found
