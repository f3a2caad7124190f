"""Making the materials and the master of a recovery."""

from dataclasses import replace

import numpy as np

from ..formats.bundle import Bundle
from ..formats.master import Master, MasterTile, Owner
from ..formats.result import RecoveredMaterial
from ..layout.plan import Layout, Tile
from ..triangles import Triangles


def material_of(tile: Tile, maps: dict[str, np.ndarray], seen: np.ndarray) -> RecoveredMaterial:
    """From uint16 maps by their fields' names, and whether a photo shows each of the tile's covered texels."""
    material = RecoveredMaterial(
        tile.material,
        tile.own_uv,
        maps["base_color"],
        maps["roughness"],
        maps["metallic"],
        coverage=float(seen.mean()) if seen.size else 0.0,
        udim=tile.udim,
        udim_of=tile.udim_of,
    )
    return material.with_words(**maps)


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
