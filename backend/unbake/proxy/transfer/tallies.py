"""A transfer's training so far. Checkpoints store it under these field names."""

from dataclasses import dataclass

import numpy as np

from .clusters import Clusters
from .view import View


@dataclass(frozen=True)
class Tallies:
    view: View
    alpha: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray
    senders: Clusters  # the source clusters
    sums: list[np.ndarray]  # the matrix, and the sums for each cluster, each patch and each fragment
    samples: int  # paths from each fragment
