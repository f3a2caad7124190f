"""What a masked photo shows around its subject."""

import numpy as np
import pytest

from bundles import camera
from unbake.formats.bundle import Film
from unbake.images import Glimpse
from unbake.photos.surroundings import surroundings_of
from unbake.scene import view_of


@pytest.mark.parametrize(("level", "shown"), [(0.0, False), (0.1, True)])
def test_the_noise_around_a_cut_out_is_no_dark_room(level, shown):
    color = np.random.default_rng(0).normal(level, 0.002, (32, 32, 3)).clip(0).astype(np.float32)
    alpha = np.pad(np.ones((8, 8), np.float32), 12)
    view = view_of(camera("view", (0, -3, 0), (0, 0, 0)), Film(32, 32), (32, 32))
    found = surroundings_of(Glimpse(1, color, alpha, color > 1), view, (slice(0, 32), slice(0, 32)))
    assert (found is not None) == shown
