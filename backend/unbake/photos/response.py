"""A camera's tone curve, as its logarithmic departure from the file's own encoding."""

from torch import Tensor

GAMMA = 2.2  # the knots are even in linear ** (1 / GAMMA), which is near the stored value


def departure(knots: Tensor, color: Tensor, camera: Tensor | int) -> tuple[Tensor, Tensor]:
    """That of (cameras, knots) curves at each value, and its slope by the logarithm of the value."""
    spans = knots.shape[1] - 1
    at = color.clamp(0, 1) ** (1 / GAMMA) * spans
    low = at.floor().clamp_max(spans - 1)
    knot = (low.long() + camera * (spans + 1)).flatten()
    before, after = (knots.flatten().index_select(0, knot + i).view_as(at) for i in (0, 1))
    return before.lerp(after, at - low), (after - before) * at / GAMMA
