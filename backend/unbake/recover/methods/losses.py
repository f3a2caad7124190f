"""The losses, as surrogates: their gradients are right, and their values mean nothing.

The gradient of a squared error is the residual times the estimate's derivative. Both are random, so a ray's
residual is taken from the other rays of its pixel (Appendix A). Errors are relative and summed over pixels.
Tensors are (3, pixels, rays of a pixel), or broadcast to that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...training.pyramid import Pyramid
from ..columns import ALPHA_LOGIT, LOG_RADIANCE
from .estimator import Traced
from .model import MOST_LOG
from .recipes import Recipe

MOST_REPORTED = 2  # relative squared error of a pixel, beyond which the report cuts it off
MOST_LOG_ERROR = 4  # ln: of the cache against a photo, while warming up
MOST_SHORTFALL = 4  # a cache more than this many times too dark has its error measured against the photo
MOST_INCONSISTENCY = 20  # times the cache: a ray that reflects more pulls no harder
SMOOTHNESS_DARK = 0.02  # a value below which differences are no longer relative
MOST_DEMODULATION = 50  # the largest factor from a ray's reflected light to its light on white


def others(x: Tensor) -> Tensor:
    """The mean of each ray's fellows. Along so short an axis, a product is several times faster than a sum."""
    rays = x.shape[-1]
    return x.detach() @ ((1 - torch.eye(rays, dtype=x.dtype, device=x.device)) / (rays - 1))


def _by_pixel(x: Tensor) -> Tensor:
    """Likewise the mean of all its rays."""
    return x @ x.new_full((x.shape[-1], 1), 1 / x.shape[-1])


@dataclass
class Branches:
    """Both estimators at the first rough vertex."""

    seen: Tensor
    reflected: Tensor  # with gradients to the materials, the world and, by the recipe, the deeper cache
    reflected_for_alpha: Tensor
    log_cached: Tensor
    cached: Tensor
    alpha: Tensor
    logit: Tensor  # of alpha
    direct: Tensor

    @staticmethod
    def of(traced: Traced, recipe: Recipe, samples: int) -> "Branches":
        reflected = traced.reflected
        if recipe.deep_cache_gradients:
            reflected = reflected + traced.reflected_for_cache - traced.reflected.detach()
        raw = traced.raw_cache.clamp_max(MOST_LOG)
        alpha = recipe.alpha(raw)
        cached = raw[LOG_RADIANCE].exp() * traced.reach * recipe.uses_cache
        parts = (
            traced.seen,
            reflected,
            traced.reflected_for_alpha,
            raw[LOG_RADIANCE],
            cached,
            alpha,
            raw[ALPHA_LOGIT],
            traced.direct[None],
        )
        return Branches(*(part.unflatten(1, (-1, samples)) for part in parts))

    def blended(self, recipe: Recipe) -> Tensor:
        """Equation 3. Alpha is detached: `alpha_loss` trains it."""
        alpha = self.alpha.detach()
        return self.seen + (1 if recipe.additive else alpha) * self.cached + (1 - alpha) * self.reflected


def above_clipping(
    b: Branches, target: Tensor, weight: Tensor, clipped: Tensor, cached: bool = True
) -> tuple[Tensor, Tensor]:
    """Target and weight, where a clipped channel is a lower bound: whatever the light holds above it is right."""
    light = _by_pixel((b.seen + (b.cached if cached else b.reflected)).detach())
    raised = clipped & (light > target)
    return torch.where(raised, light, target), torch.where(raised, weight * (target / light) ** 2, weight)


def relative_error(estimate: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """The mean squared error less the estimate's own noise, with outliers cut off. For the report."""
    errors = _by_pixel(weight * (others(estimate) - target) * (estimate.detach() - target))
    return errors.nan_to_num().clamp(-MOST_REPORTED, MOST_REPORTED).mean()


def image_loss(estimate: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    return (weight / estimate.shape[-1] * (others(estimate) - target) * estimate).sum()


def cache_loss(b: Branches, target: Tensor, dark: float, warming: bool) -> Tensor:
    """The separated loss for k = 1: the first-hit cache against the photo.

    While warming up it is a log loss, which reaches a lamp as quickly as a wall. After that it is relative
    to the cache itself, whose optimum is the mean over views and not something darker.
    """
    direct = b.direct.amin(-1, keepdim=True)
    with torch.no_grad():
        own = b.cached + dark
        rest = others(b.cached + b.seen) + dark
        if warming:
            gradient = (
                ((b.cached + b.seen + dark) / (target + dark)).log().clamp(-MOST_LOG_ERROR, MOST_LOG_ERROR)
            )
        else:
            gradient = (
                (rest - target - dark)
                * own
                / torch.maximum(torch.maximum(own, rest), target / MOST_SHORTFALL) ** 2
            )
    return (direct * gradient * b.log_cached).mean(-1).sum()


def alpha_loss(
    b: Branches, recipe: Recipe, target: Tensor, weight: Tensor, kind: str, share: Tensor | float
) -> Tensor:
    """Section 3.3, or Appendix B for the local kinds. The variance kinds use each ray's own residual.

    `share` scales the material branch's own residual, where the recipe uses that.

    At the first hit alpha's derivative goes to its logit unscaled, as in a cross-entropy. The optimum is the same,
    but a lamp reaches 1 instead of stalling short of it, where the light that is lost would raise every albedo.
    """
    pair = (lambda x: x.detach()) if kind.endswith("variance") else others
    cached = (b.seen + b.cached).detach()
    reflected = (b.seen + b.reflected).detach()
    if kind.startswith("local"):
        errors = [(pair(x) - target) * (x - target) for x in (cached, reflected)]
        first = b.logit * (errors[0] - errors[1]) / 2
        residual = others(b.blended(recipe)) - target
    else:
        residual = pair(b.blended(recipe)) - target
        # A cache that is far too bright must not silence itself here faster than the photo can correct it.
        first = residual * b.logit * (cached - reflected) / (weight * cached**2).clamp_min(1)
    if recipe.own_residual and not kind.startswith("local"):
        deeper = share * (pair(reflected) - target) * b.reflected_for_alpha
    else:
        deeper = residual * (1 - b.alpha.detach()) * b.reflected_for_alpha
    return (weight * (first + deeper)).mean(-1).sum()


def cache_consistency(b: Branches, dark: float) -> Tensor:
    """Equation 4: the cache against its own reflection. It knows nothing of emission."""
    error = ((b.cached - b.reflected) / (b.cached + dark)).detach().clamp_min(-MOST_INCONSISTENCY)
    return (b.direct * error * b.log_cached).mean(-1).sum()


def material_consistency(b: Branches, reflected: Tensor, dark: float) -> Tensor:
    """Equation 5, decorrelated as in equation 10. `reflected` must carry gradients to the materials alone."""
    cached = b.cached.detach()
    return image_loss(reflected.view_as(cached), cached, b.direct / (cached + dark) ** 2)


def smoothness(pairs: Tensor) -> Tensor:
    """MIRReS's equation 15 for (pairs, 2, 4) colour and roughness. It is relative, like the other losses."""
    return ((pairs[:, 0] - pairs[:, 1]).abs() / (pairs.detach().mean(1) + SMOOTHNESS_DARK)).sum()


def detail(pyramid: Pyramid, weights: Tensor) -> Tensor:
    """A Gaussian prior on every coefficient, with one weight or one for each channel."""
    squares = sum(
        (level.square().sum((0, 2, 3)) for level in pyramid.levels if level.requires_grad), 0 * weights
    )
    return (squares * weights).sum() / 2


def monochrome_pull(traced: Traced, target: Tensor, weight: Tensor) -> Tensor:
    """The derivative of MIRReS's equation 16 by each ray's `reflected`, with the materials held fixed.

    The term wants the mean of the demodulated light to be the photo's largest channel.
    """
    shape = (*target.shape[:2], -1)
    reflected = traced.reflected.detach()
    light = (reflected + traced.radiance_by_albedo * (1 - traced.base_color)).view(shape)
    side = (others(light.mean(0)) - target.amax(0)).sign()
    gain = (light / reflected.view(shape).clamp_min(1e-12)).clamp(0, MOST_DEMODULATION)
    return (side * gain * weight.mean(0).sqrt() / (3 * light.shape[-1])).flatten(1)
