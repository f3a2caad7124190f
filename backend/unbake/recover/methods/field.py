"""Materials in space: MIRReS's hash-grid field, and the pairs of texels that its smoothness term compares."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from unbake_kernels.core.arrays import upload
from unbake_kernels.fields.hashgrid import HashGrid

from ...device import to_kernel
from ...layout.texels import Texels
from ...training.encoding import encode
from ..fill import pad_tiles

LEVELS = 8  # of the hash grid
ENTRIES = 1 << 16  # in each level
COARSEST = 8  # cells across the surface, at the first level; the last has two for each texel along a side
FIRST_FEATURES = 1e-3  # their standard deviation, so that the field starts flat
HIDDEN = 32  # units of the network
PAIRS = 1 << 17  # the most pairs of texels ...
PAIRS_A_TEXEL = 4  # ... and the most for each texel
NEAREST = 12  # texels among which a partner is drawn


class MaterialField(nn.Module):
    """A hash grid and a small network over position, baked to the textures at every step."""

    points: Tensor
    owner: Tensor

    def __init__(self, texels: Texels, sides: np.ndarray, channels: int, generator: torch.Generator) -> None:
        super().__init__()
        points = texels.position / np.ptp(texels.position, axis=0).max()
        self.register_buffer("points", torch.from_numpy(points).float(), persistent=False)
        self.register_buffer(
            "owner", pad_tiles(torch.arange(len(points)), texels.covered, sides), persistent=False
        )
        self.scales = upload(np.geomspace(COARSEST, max(2 * sides.max(), 2 * COARSEST), LEVELS))
        self.features = nn.Parameter(torch.randn(LEVELS * ENTRIES, 4, generator=generator) * FIRST_FEATURES)
        self.hidden = nn.Parameter(torch.randn(4 * LEVELS, HIDDEN, generator=generator) / (2 * LEVELS) ** 0.5)
        self.output = nn.Parameter(torch.randn(HIDDEN, channels, generator=generator) / HIDDEN**0.5)

    def forward(self) -> Tensor:
        """(texels, channels)."""
        grid = HashGrid(to_kernel(self.features), self.scales, LEVELS, ENTRIES)
        hidden = (encode(grid, self.features, self.points) @ self.hidden).relu()
        return (hidden @ self.output).index_select(0, self.owner)


def texel_pairs(texels: Texels) -> Tensor:
    """(pairs, 2) texels that are close in space, also across the seams of the UV map."""
    random = np.random.default_rng(0)
    index = np.flatnonzero(texels.covered)
    first = random.integers(len(index), size=min(PAIRS, PAIRS_A_TEXEL * len(index)))
    near = KDTree(texels.position).query(texels.position[first], min(NEAREST, len(index)), workers=-1)[1]
    near = near.reshape(len(first), -1)
    second = near[np.arange(len(first)), random.integers(near.shape[1], size=len(first))]
    return torch.from_numpy(index[np.stack([first, second], 1)])
