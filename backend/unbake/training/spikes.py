"""Keeps one freak batch from derailing Adam.

A gradient far above the usual moves a parameter by a dozen learning rates. It also inflates the second moment, so
that the ordinary gradients which would undo the move count for nothing over hundreds of steps.
"""

import torch
from torch import Tensor

MOST = 4.0  # times the usual norm
MEMORY = 20  # steps over which the usual norm is averaged
FLOOR = 1.0  # a norm that always passes, so that a gradient can grow from nothing


class SpikeLimiter:
    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.usual: Tensor | None = None

    def limit(self) -> None:
        """Scale the parameter's gradient down, if its norm is far above that of the last steps."""
        if (gradient := self.parameter.grad) is None:
            return
        norm = torch.linalg.vector_norm(gradient).nan_to_num(0, torch.inf)
        usual = norm.nan_to_num(0, 0) if self.usual is None else self.usual
        allowed = norm.minimum(MOST * usual + FLOOR)
        gradient *= torch.where(norm > allowed, allowed / norm, 1)
        self.usual = usual + (allowed - usual) / MEMORY
