"""Making the master of a recovery."""

from dataclasses import replace

import numpy as np

from ..formats.bundle import Bundle
from ..formats.master import Master, MasterTile, Owner
from ..layout.plan import Layout
from ..scene import Triangles


def master_of(bundle: Bundle, triangles: Triangles, layout: Layout, tiles: list[MasterTile]) -> Master:
    """Without photos. Of instances that share their texels, the first has them."""
    chosen = layout.representatives(bundle, triangles)
    tile = np.full(len(triangles.corners), -1, np.int32)
    tile[chosen] = layout.tile[triangles.sources[chosen]]
    instances = (bundle.to_world(bundle.instances[i]) for i in np.unique(triangles.instances[chosen]))
    return Master(
        [
            replace(tile, udim=own.udim, udim_of=own.udim_of)
            for tile, own in zip(tiles, layout.tiles, strict=True)
        ],
        triangles.corners,
        triangles.normals.astype(np.float16),
        triangles.from_sources(layout.uv),
        tile,
        bundle.origin,
        [Owner(one.owner, one.world_from_object) for one in instances if one.origin != "spawned"],
    )
