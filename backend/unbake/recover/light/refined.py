"""The cache's blend once more, on smaller cells, for the light in corners and on small things."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unbake_kernels.fields.cells import BEAMS, CellIndex
from unbake_kernels.integrators.transport_matrix import Sources

from ...photos.loading import Photos
from ..cells import Cells, mean_by
from .cache import BlendedCache
from .model import Light
from .transport import Gatherer

MOST_CONCENTRATION = 4  # times a cell's emission, that one of its small cells may take
ALL_PHOTOGRAPHED = 0.99  # the alpha from which a small cell's radiance has no direction


@dataclass(frozen=True)
class RefinedCache:
    """What paths end in, for each of the finer cells. `radiance` has one more row, for surfaces in no cell."""

    index: CellIndex
    radiance: Tensor
    alpha: Tensor
    reflects: Tensor
    window: Tensor  # which of the `beams` each has
    beams: Tensor  # (1 + windows, BEAMS, 3): a factor on radiance by direction. The first is 1.


def refine(
    coarse: BlendedCache,
    fine: Cells,
    photos: Photos,
    sources: Sources,
    light: Light,
    seed: int,
) -> RefinedCache:
    interactions = fine.interactions[fine.runs.first]
    parent = coarse.cells.find(
        sources.scene.geometry, interactions.triangle, interactions.barycentric, interactions.direction
    )
    cache = BlendedCache(fine, photos, coarse.material[parent], coarse.extent, coarse.config)
    gathered = Gatherer(fine, coarse.config.transport.lamp_rays).diffuse(
        sources, fine.runs, coarse.config.transport.refined_rays, seed
    )
    cache.white = gathered(coarse.radiance(light))
    cache.guessed = coarse.best_albedo[parent].clamp(0, 1)
    cache.glare = coarse.glare[parent]
    # The small cells of a large one emit as much as it does, where the photos leave room for it.
    met = fine.runs.count[:, None].float()
    count = len(coarse.cells)
    room = mean_by(parent, 1 - cache.alpha, met, count).clamp_min(1e-6)
    emission = light.emission * ((1 - coarse.alpha) / room).clamp_max(MOST_CONCENTRATION)
    # A lamp goes on where its cell has too few pixels.
    glow = (coarse.alpha * (coarse.observed.radiance - coarse.white)).clamp_min(0) * (
        1 - coarse.reflects[:, None]
    )
    plain = replace(light, windows=light.windows[:0], beams=light.beams[:0])
    radiance = cache.radiance(
        replace(plain, emission=(emission + glow * (coarse.clipped[:, None] == 0))[parent])
    )
    sent = coarse.radiance(light) + 1e-6
    window = torch.zeros_like(coarse.cells.triangle)
    beams = sent[len(sent) - BEAMS * len(light.windows) :].view(-1, BEAMS, 3) / sent[light.windows, None]
    window[light.windows] = 1 + torch.arange(len(beams), device=window.device)
    return RefinedCache(
        fine.index,
        radiance[: len(fine) + 1] * photos.typical,
        cache.alpha.mean(1),
        coarse.reflects[parent],
        window[parent] * (cache.alpha.amin(1) < ALL_PHOTOGRAPHED),
        torch.cat([beams.new_ones(1, BEAMS, 3), beams]),
    )
