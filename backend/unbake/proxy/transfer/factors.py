"""From the measured matrix to two thin factors without its noise.

Dividing by the roots of the row and column sums makes the noise even. Each principal component of that is then
smoothed across neighbouring receivers as far as Stein's unbiased risk estimate advises: a strong component
stays as it is, and a weak one, or any after a short training, is blurred or dropped.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import nnls

RANK = 256  # components that are kept
BLURS = (0, 1, 3, 9)  # passes of the neighbour filter, of which each component takes a mix
NOISE_MARGIN = 1.3  # the components were picked for being large, so they hold more noise than the average
TRACE_PROBES = 8  # random sign vectors, from which each filter's trace is estimated


def _neighbour_filter(receivers: np.ndarray, weights: np.ndarray, mass: np.ndarray) -> sparse.csr_array:
    """Receivers are neighbours as far as fragments share them. The filter keeps a smooth component as it is."""
    fragments = np.repeat(np.arange(len(receivers)), receivers.shape[1])
    uses = sparse.csr_array(
        (np.sqrt(weights.ravel().astype(np.float32)), (fragments, receivers.ravel())),
        (len(receivers), len(mass)),
    )
    links = (uses.T @ uses).tocsr()
    root = np.sqrt(mass)
    return sparse.diags_array(root / np.maximum(links @ mass, 1e-30)) @ links @ sparse.diags_array(root)


def _blurred(blur: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    stages = [values]
    for _ in range(BLURS[-1]):
        stages.append(blur @ stages[-1])
    return np.stack([stages[passes] for passes in BLURS])


def _evened(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    rows, columns = (matrix.sum(axis, keepdim=True).clamp(1e-6).sqrt() for axis in (1, 0))
    return matrix / rows / columns, rows, columns


def factorise(
    matrix: np.ndarray, receivers: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(receivers, source clusters, 3) as (3, receivers, rank) times (3, rank, source clusters).

    The colours share their components and filters, so that what noise is left has no tint.
    """
    channels = torch.from_numpy(matrix).unbind(2)
    even, rows, _ = _evened(channels[0] + channels[1] + channels[2])
    blur = _neighbour_filter(receivers, weights, rows[:, 0].square().numpy()).astype(np.float32)
    smooth = (torch.from_numpy(blur @ _evened(channel)[0].numpy()) for channel in channels)
    basis = torch.linalg.eigh(sum(x.T @ x for x in smooth))[1][:, -RANK:]
    components = even @ basis
    dropped = max(even.shape[1] - RANK, 0)
    noise = (
        float(even.square().sum() - components.square().sum()) / dropped / len(even)
        if dropped > RANK
        else 0.0
    )

    probes = np.random.default_rng(0).choice((-1.0, 1.0), (len(even), TRACE_PROBES)).astype(np.float32)
    traces = np.einsum("brk,rk->b", _blurred(blur, probes), probes) / probes.shape[1]
    stages = _blurred(blur, components.numpy()).astype(float)
    gram = np.einsum("ark,brk->kab", stages, stages)
    wanted = gram[:, 0] - noise * NOISE_MARGIN * traces
    mixes = np.array([_least_risk(*pair) for pair in zip(gram, wanted, strict=True)], np.float32)
    lefts = []
    rights = []
    for channel in channels:
        even, rows, columns = _evened(channel)
        lefts.append(np.einsum("brk,kb->rk", _blurred(blur, (even @ basis).numpy()), mixes) * rows.numpy())
        rights.append((basis.T * columns).numpy())
    return np.stack(lefts), np.stack(rights)


def _least_risk(gram: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mix w >= 0 with the least w . gram w - 2 w . wanted."""
    root = np.linalg.cholesky(gram + np.eye(len(gram)) * (1e-9 * gram[0, 0] + 1e-30))
    return nnls(root.T, np.linalg.solve(root, wanted), maxiter=1000)[0]
