"""Bounced light: from lamps to the source clusters, and through the matrix to its receivers."""

from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

from unbake_kernels.core.arrays import Float, UInt, upload
from unbake_kernels.core.copies import Repeats
from unbake_kernels.core.distribution import Distribution
from unbake_kernels.core.frozen import freeze
from unbake_kernels.integrators import sky_bins
from unbake_kernels.integrators.direct import WhiteLamps
from unbake_kernels.integrators.sources import SourceClusters
from unbake_kernels.integrators.transfer import CELLS, ClusterTree
from unbake_kernels.lights.patches import Patches
from unbake_kernels.lights.turned import TurnedEnvironment
from unbake_kernels.scene.scene import Scene

from ...device import to_torch, torch_device
from ...formats.bundle import Lamp, Volume
from ...formats.proxy import Transfer
from ...formats.triangles import triangle_areas
from .lamps import LampTables
from .occluders import patch_areas
from .passes import number
from .view import float_lanes, index_lanes

DRAFT_PHOTONS = 2048  # a lamp, for a draft and a first picture
FINAL_PHOTONS = 65_536  # for the later pictures
SOLVER_PHOTONS = 256  # for the solver, times its effort
SKY_POINTS = 1 << 14  # at which one round measures what the clusters see of the sky
SKY_POINTS_A_CLUSTER = 64  # in all rounds, on average
QUICK_RANK = 64  # components for a first picture, and for the solver


class StoredSources(Protocol):
    """These fields are described in `formats.proxy.Transfer`."""

    @property
    def planes(self) -> np.ndarray: ...
    @property
    def children(self) -> np.ndarray: ...
    @property
    def cuts(self) -> np.ndarray: ...
    @property
    def importance(self) -> np.ndarray: ...


def _light_clusters(
    scene: Scene, clusters: SourceClusters, lamps: WhiteLamps, lane: UInt, rays: UInt, zeros: Float
) -> Float:
    target = zeros * mi.Float(rays)  # a frozen function can follow the size only of what it computes
    clusters.light(scene, lamps, lane, rays, target)
    return target


class LandedLight:
    """Light on the source clusters."""

    def __init__(
        self,
        scene: Scene,
        stored: StoredSources,
        count: int,
        areas: np.ndarray,
        repeats: Repeats | None,
        volumes: list[Volume],
        lamps: LampTables,
    ) -> None:
        """There are `count` clusters. `areas` are the triangles'."""
        self.scene = scene
        self.lamps = lamps
        patches = Patches.with_cuts(areas, stored.cuts, repeats)
        mean = stored.importance.mean(1)
        if len(mean) != 2 * patches.count + len(volumes) * CELLS**3:
            raise ValueError("its patches do not fit together")
        self.clusters = SourceClusters(
            tree=ClusterTree(upload(stored.planes), upload(stored.children, mi.UInt32)),
            patches=patches,
            importance=upload(np.column_stack([stored.importance, mean])),
            by_importance=Distribution.build(mean * patch_areas(patches, volumes)),
            count=count,
        )
        self._light_clusters = freeze(_light_clusters, warn_after=100)
        self._counting: dict[tuple[int, int], tuple[UInt, UInt, Float]] = {}
        self._radiance_in_bins = freeze(sky_bins.radiance_in_bins)
        self._bin_lanes = index_lanes(np.arange(sky_bins.BINS * sky_bins.BIN_POINTS))
        self._sky_sums: torch.Tensor | None = None  # (3, clusters, bins)
        self._sky_points = 0

    def counting(self, lights: int, rays: int) -> tuple[UInt, UInt, Float]:
        """For a kernel that lights the clusters: its lanes, the rays of each light, and zeros to add to."""
        if (lights, rays) not in self._counting:
            lane = upload(np.arange(lights * rays), mi.UInt32)
            zeros = float_lanes(np.zeros(lights * self.clusters.count * 4))
            self._counting[lights, rays] = lane, number(rays), zeros
        return self._counting[lights, rays]

    def sources(self, light: Float) -> torch.Tensor:
        """(3, source clusters, lights), from what such a kernel has added up."""
        return to_torch(light).view(-1, self.clusters.count, 4).permute(2, 1, 0)[:3].contiguous()

    def of_table(self, table: WhiteLamps, count: int, photons: int) -> torch.Tensor:
        """The `sources` of its lamps, as if each reached everything."""
        return self.sources(
            self._light_clusters(self.scene, self.clusters, table, *self.counting(count, photons))
        )

    def of_lamps(self, lamps: list[Lamp], table: WhiteLamps, photons: int) -> torch.Tensor:
        """Their `sources`."""
        sources = self.of_table(table, len(lamps), photons)
        shares = self.lamps.shares(lamps)
        return sources if shares is None else sources * sources.new_tensor(shares)

    def in_bins(self, sky: TurnedEnvironment) -> torch.Tensor:
        """(3, bins): its mean radiance in each of `sky_bins`."""
        return to_torch(self._radiance_in_bins(sky, self._bin_lanes)).view(3, sky_bins.BINS, -1).mean(2)

    def measure_sky(self) -> bool:
        """One more round of rays from the clusters to the sky, which serve every sky. False if they have all."""
        if self._sky_points >= max(SKY_POINTS_A_CLUSTER * self.clusters.count, 2 * SKY_POINTS):
            return False
        target = dr.zeros(mi.Float, 3 * self.clusters.count * sky_bins.BINS)
        lane = dr.arange(mi.UInt32, SKY_POINTS * sky_bins.ROWS)
        sky_bins.measure_clusters(self.scene, self.clusters, lane, number(self._sky_points), target)
        sums = to_torch(target).view(3, -1, sky_bins.BINS)
        self._sky_sums = sums if self._sky_sums is None else self._sky_sums + sums
        self._sky_points += SKY_POINTS
        return True

    def of_bins(self, radiance: torch.Tensor) -> torch.Tensor:
        """(3, source clusters). It is as exact as `measure_sky` has made it so far."""
        if self._sky_sums is None:
            self.measure_sky()
        assert self._sky_sums is not None
        channels = zip(self._sky_sums, radiance / self._sky_points, strict=True)
        return torch.stack([sums.mv(bins) for sums, bins in channels])

    def of_sky(self, sky: TurnedEnvironment) -> torch.Tensor:
        """The same from a `PreparedSky.environment`."""
        return self.of_bins(self.in_bins(sky))


class BouncedLight(LandedLight):
    """With a fixed view's matrix."""

    def __init__(self, scene: Scene, stored: Transfer, repeats: Repeats | None, lamps: LampTables) -> None:
        areas = triangle_areas(stored.occluders.corners)
        super().__init__(
            scene, stored, stored.right.shape[2], areas, repeats, stored.occluders.volumes, lamps
        )
        self.rank = stored.left.shape[2]
        left, right = (torch.from_numpy(m).to(torch_device()).float() for m in (stored.left, stored.right))
        self._factors = {self.rank: (left, right)}

    def strongest(self, rank: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The factors with only so many components."""
        if rank not in self._factors:
            left, right = self._factors[self.rank]
            self._factors[rank] = left[..., -rank:].contiguous(), right[:, -rank:].contiguous()
        return self._factors[rank]

    def on_receivers(self, sources: torch.Tensor, rank: int) -> torch.Tensor:
        """(receivers + 1, 4): RGB and a spare, from one light's (3, source clusters). The last row is black."""
        lefts, rights = self.strongest(rank)
        light = lefts.new_zeros(lefts.shape[1] + 1, 4)
        for channel, (left, right) in enumerate(zip(lefts, rights, strict=True)):
            light[:-1, channel] = left.mv(right.mv(sources[channel]))
        return light.clamp_(min=0)
