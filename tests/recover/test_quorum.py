"""A photo is left out only where others are believed."""

import numpy as np
import torch

from unbake.recover.config.finish import AlbedoSolveConfig
from unbake.recover.finish.albedo_solve import with_quorum
from unbake.recover.finish.footprints import FOOTPRINT_RAYS, Chunk, Footprints

SIDE, PHOTOS = 32, 4


def test_a_passer_by_stays_out_and_a_place_that_no_photo_agrees_on_keeps_them_all():
    texels = torch.arange(SIDE**2).repeat(PHOTOS)
    pixels, weight = torch.arange(len(texels)), torch.full((len(texels),), 0.5)
    chunk = Chunk(
        pixels, texels[:, None].expand(-1, FOOTPRINT_RAYS), torch.ones_like(pixels, dtype=torch.bool)
    )
    footprints = Footprints(np.array([SIDE]), [chunk])
    believed = weight.clone().view(PHOTOS, SIDE, SIDE)
    believed[0, :10] = 0
    believed[:, 20:] = 0
    found = with_quorum(weight, believed.flatten(), footprints, AlbedoSolveConfig()).view_as(believed)
    assert torch.equal(found[:, :14], believed[:, :14])
    assert torch.allclose(found[:, 26:], torch.tensor(0.5))
