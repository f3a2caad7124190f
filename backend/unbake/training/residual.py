"""Losses on the rendering equation's residual (Cho and Cho 2024). They are relative, and summed over points."""

import torch
from torch import Tensor

from ..formats.settings import Loss

FULL_GRADIENT = ("neural-radiosity", "dual-buffer", "weighted-dual-buffer")
FAINTEST = 0.005  # the least share of a point's light that a lobe is scaled by
EVENING = 0.5  # a point counts less by this power of its brightness, or bright ones would outvote the rest
EVEN_BELOW = 0.15  # of the usual radiance: darker points all count alike
HUBER = 1.0  # the relative residual at which that loss turns linear


def relative_scale(left: Tensor, dark: Tensor | float) -> Tensor:
    """Equation 2's divisor. A lobe's is less by its share, or a faint lobe would settle below its mean."""
    lobes = left.detach().square().mean(1, keepdim=True).sqrt() + 1e-30
    total = lobes.sum(0)
    return ((total**2 + dark**2) * (lobes / total).clamp_min(FAINTEST)).rsqrt()


def conserving_scale(left: Tensor, usual: Tensor) -> Tensor:
    """The same for a model of logarithms, whose gradient is then about `left - right`.

    Under equation 2 a cell that holds light and shade settles below their mean, and each bounce loses that again.
    """
    left = left.detach()
    evened = (left.sum(0).mean(0) / usual + EVEN_BELOW) ** EVENING
    return torch.where(left > 0, (left * usual * evened).rsqrt(), 0).nan_to_num(0, 0, 0)


def semi_gradient(left: Tensor, right: Tensor, dark: Tensor | float) -> Tensor:
    """Equation 7, for (lobes, 3, points). The right-hand side is detached, so the gradient is unbiased."""
    return ((left - right.detach()) * relative_scale(left, dark)).square().sum() / 2


def residual_loss(name: Loss, left: Tensor, halves: Tensor, scale: Tensor, weight: float) -> Tensor:
    """`halves` is (2, lobes, 3, points): the right-hand side from each half of the incident samples.

    Equation 5's gradient is biased towards darkness, by the derivative of the right-hand side's variance.
    Huber, MAE and RMSE are biased too, since light's median is below its mean.
    """
    right = halves.mean(0)
    residual = (left - right.detach()) * scale
    if name == "neural-radiosity":  # equation 5
        return ((left - right) * scale).square().sum() / 2
    if name == "dual-buffer":  # equation 28
        return ((left - halves) * scale).prod(0).sum() / 2
    if name == "weighted-dual-buffer":  # equation 31
        return (residual.square() + weight * ((left.detach() - halves) * scale).prod(0)).sum() / 2
    if name == "semi-gradient":
        return residual.square().sum() / 2
    if name == "huber":
        return torch.nn.functional.huber_loss(residual, torch.zeros_like(residual), "sum", HUBER)
    if name == "mae":
        return residual.abs().sum() / 2
    return (residual.square().mean() + 1e-12).sqrt() * residual.numel() / 2
