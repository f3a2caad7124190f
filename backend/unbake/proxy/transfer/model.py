"""A transfer proxy at work. Every picture is of one white lamp, as (3, pixels)."""

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch.nn.functional import embedding_bag

from unbake_kernels.core.arrays import Float, UInt, Vec2, Vec3, add_up, repeat, row, upload, xyz
from unbake_kernels.core.distribution import Distribution
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators import direct
from unbake_kernels.integrators.gbuffer import DeepGBuffer
from unbake_kernels.integrators.transfer import ClusterTree, SourceClusters
from unbake_kernels.lights.lamps import lamp_table
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch, torch_device
from ...formats.bundle import Lamp
from ...formats.proxy import Transfer
from ...formats.triangles import triangle_areas
from ..drafts import Draft
from .occluders import patch_areas, scene_of
from .view import ALBEDO, NORMAL, View, float_lanes, index_lanes

DRAFT_PIXELS = {"cpu": 24_000, "cuda": 600_000}  # of a draft, at most
DRAFT_PHOTONS = 2048  # a lamp, for a draft and a first picture
FINAL_PHOTONS = 65_536  # for the later pictures
SOLVER_PHOTONS = 256  # for the solver, times its effort
QUICK_RANK = 64  # components for a first picture, and for the solver
DRAFT_LAMP_POINTS = 3  # on a soft lamp, for its unshadowed light in a draft
FIRST_LAMP_POINTS = 2  # likewise in the first picture at full size
FINAL_LAMP_POINTS = 21  # likewise in the later ones; a Fibonacci number suits the lattice
SHADOW_PASSES = 8  # after the first picture
RAYS_A_PASS = 6  # shadow rays from each fragment that needs more
PENUMBRA = 1e-4  # a fragment needs more if its lit share is further than this from 0 and from 1
FEWEST_NEIGHBOURS = 8  # on the same surface; a fragment with fewer gets one pass of its own
KEPT_SUBSETS = 4  # sets of pixels for which the solver's rows are kept

# The shadow filter's weights, one and two pixels away.
WIDE = (1.0, 0.5)  # for one ray a fragment
MIDDLE = (0.5, 0.0)  # after one more pass
NARROW = (0.1, 0.0)  # after all passes, and for a hard shadow


def _number(value: int) -> UInt:
    return dr.opaque(mi.UInt32, value)


def _filter(weights: tuple[float, float]) -> Vec2:
    return dr.opaque(mi.Vector2f, list(weights))


@dataclass
class _Level:
    """The deep G-buffer of a picture, at full size or as a draft."""

    fragments: DeepGBuffer
    pixel: UInt
    mask: UInt
    receivers: list[UInt]
    weights: list[Float]
    first_extra: UInt  # for each pixel, where its other fragments begin and end
    last_extra: UInt
    width: UInt

    @staticmethod
    def build(view: View, receivers: np.ndarray, weights: np.ndarray, width: int, height: int) -> "_Level":
        pixels = width * height
        fragments = view.upload()
        pixel = index_lanes(view.pixel)
        ends = pixels + np.searchsorted(view.pixel[pixels:], np.arange(pixels + 1))
        mask = direct.neighbour_masks(fragments, pixel, width, height)
        dr.eval(mask)
        return _Level(
            fragments,
            pixel,
            mask,
            receivers=list(map(index_lanes, receivers.T)),
            weights=list(map(float_lanes, weights.T)),
            first_extra=index_lanes(ends[:-1]),
            last_extra=index_lanes(ends[1:]),
            width=_number(width),
        )


@dataclass
class _PixelSum:
    fragment: UInt
    total: Vec3


def _unshadowed(level: _Level, lamps: Float, samples: UInt) -> Vec3:
    return direct.unshadowed(level.fragments, lamps, mi.UInt32(0), samples)


def _first_shadows(scene: Scene, level: _Level, lamps: Float) -> Vec2:
    shift = direct.interleaved(level.pixel, level.width)
    zero = mi.UInt32(0)
    return direct.visibility(scene, level.fragments, lamps, zero, shift, zero, mi.UInt32(1), mi.Bool(True))


def _more_shadows(scene: Scene, level: _Level, lamps: Float, counts: Vec2, first: UInt) -> Vec2:
    """Only in the penumbra, in media, and where no neighbour can tell."""
    share = direct.filtered(counts, level.pixel, level.mask, level.width, mi.Vector2f(1))
    _, cast = counts
    alone = (dr.popcnt(level.mask) < FEWEST_NEIGHBOURS) | (cast == 0)
    in_penumbra = (share > PENUMBRA) & (share < 1 - PENUMBRA)
    active = in_penumbra | level.fragments.in_medium | (alone & (first <= RAYS_A_PASS))
    shift = direct.interleaved(level.pixel, level.width)
    count = mi.UInt32(RAYS_A_PASS)
    return counts + direct.visibility(
        scene, level.fragments, lamps, mi.UInt32(0), shift, first, count, active
    )


def _picture(level: _Level, lit: Vec3, counts: Vec2, kernel: Vec2, indirect: Float) -> Vec3:
    light = add_up(
        xyz(row(indirect, index)) * weight
        for index, weight in zip(level.receivers, level.weights, strict=True)
    )
    visibility = direct.filtered(counts, level.pixel, level.mask, level.width, kernel)
    values = lit * visibility + light * level.fragments.bsdf.albedo
    dr.eval(values)

    def add(pixel: _PixelSum) -> None:
        pixel.total = pixel.total + dr.gather(mi.Vector3f, values, pixel.fragment)
        pixel.fragment = pixel.fragment + 1

    main = dr.gather(mi.Vector3f, values, dr.arange(mi.UInt32, len(level.first_extra)))
    pixel = _PixelSum(mi.UInt32(level.first_extra), main)
    repeat(pixel, lambda pixel: pixel.fragment < level.last_extra, add)
    return pixel.total


def _light_clusters(
    scene: Scene, clusters: SourceClusters, lamps: Float, lane: UInt, rays: UInt, zeros: Float
) -> Float:
    target = zeros * mi.Float(rays)  # a frozen function can follow the size only of what it computes
    clusters.light(scene, lamps, lane, rays, target)
    return target


def _sample_direct(
    scene: Scene, level: _Level, lamps: Float, chosen: UInt, lane: UInt, count: UInt, rays: UInt
) -> Vec3:
    lamp = lane // count
    index = dr.gather(mi.UInt32, chosen, lane - lamp * count)
    fragments = dr.gather(DeepGBuffer, level.fragments, index)
    shift = Sampler.independent(mi.UInt32(0), index).next_2d()
    lit, cast = direct.visibility(scene, fragments, lamps, lamp, shift, mi.UInt32(0), rays, mi.Bool(True))
    return direct.unshadowed(fragments, lamps, lamp, rays + 2) * lit / dr.maximum(cast, 1e-30)


def _source_clusters(stored: Transfer) -> SourceClusters:
    patches = Patches.with_cuts(triangle_areas(stored.occluders.corners), stored.cuts)
    mean = stored.importance.mean(1)
    return SourceClusters(
        tree=ClusterTree(upload(stored.planes), upload(stored.children, mi.UInt32)),
        patches=patches,
        importance=upload(np.column_stack([stored.importance, mean])),
        by_importance=Distribution.build(mean * patch_areas(patches, stored.occluders.volumes)),
        count=stored.right.shape[2],
    )


class TransferModel:
    def __init__(self, stored: Transfer, size: tuple[int, ...]) -> None:
        width, height = size
        self.stored = stored
        self.scene = scene_of(stored.occluders)
        self.clusters = _source_clusters(stored)
        self.left, self.right = (torch.from_numpy(m).to(torch_device()) for m in (stored.left, stored.right))
        view = View(stored.pixel, stored.position, stored.lobes.astype(np.float32))
        self.full = _Level.build(view, stored.receivers, stored.weights, width, height)
        self.albedo = view.lobes[:, ALBEDO]
        self._extras = self.full.first_extra.numpy(), self.full.last_extra.numpy()

        main = slice(width * height)
        guides = view.image(self.albedo), view.lobes[main, NORMAL], view.position[main]
        self._draft = Draft(size, DRAFT_PIXELS[torch_device().type], *guides)
        fragments, owners = self._fragments_of(self._draft.pixels)
        coarse = View(owners, view.position[fragments], view.lobes[fragments])
        self.coarse = _Level.build(
            coarse, stored.receivers[fragments], stored.weights[fragments], *self._draft.size
        )
        steps = _unshadowed, _first_shadows, _more_shadows, _picture, _light_clusters, _sample_direct
        self._frozen = {step: freeze(step, warn_after=100) for step in steps}
        self._counting: dict[tuple[int, int], tuple[UInt, UInt, Float]] = {}
        self._subsets: dict[tuple[bytes, int], tuple[UInt, torch.Tensor, torch.Tensor]] = {}
        self._factors: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}

    def _fragments_of(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The main fragments of these pixels and then their others, each with its place in `pixels`."""
        first, last = (ends[pixels].astype(np.int64) for ends in self._extras)
        owners = np.repeat(np.arange(len(pixels)), last - first)
        extras = np.arange(len(owners)) + (last - np.cumsum(last - first))[owners]
        return np.r_[pixels, extras], np.r_[np.arange(len(pixels)), owners]

    def _cluster_light(self, table: Float, lamps: int, photons: int) -> torch.Tensor:
        """(3, source clusters, lamps)."""
        if (lamps, photons) not in self._counting:
            lane = upload(np.arange(lamps * photons), mi.UInt32)
            zeros = float_lanes(np.zeros(lamps * self.clusters.count * 4))
            self._counting[lamps, photons] = lane, _number(photons), zeros
        light = self._frozen[_light_clusters](
            self.scene, self.clusters, table, *self._counting[lamps, photons]
        )
        return to_torch(light).view(lamps, -1, 4).permute(2, 1, 0)[:3].contiguous()

    def _strongest(self, rank: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The factors with only so many components."""
        if rank not in self._factors:
            self._factors[rank] = self.left[..., -rank:].contiguous(), self.right[:, -rank:].contiguous()
        return self._factors[rank]

    def _indirect(self, table: Float, photons: int, rank: int) -> Float:
        sources = self._cluster_light(table, 1, photons)[..., 0]
        light = self.left.new_zeros(self.left.shape[1] + 1, 4)
        for channel, (left, right) in enumerate(zip(*self._strongest(rank), strict=True)):
            light[:-1, channel] = left.mv(right.mv(sources[channel]))
        return to_kernel(light.clamp_(min=0))

    def _quick(self, level: _Level, lamp: Lamp, table: Float, samples: int) -> tuple[Vec3, Vec2, Vec3]:
        """One shadow ray a fragment. Returns the unshadowed light, the shadow counts and the picture."""
        lit = self._frozen[_unshadowed](level, table, _number(samples if _is_soft(lamp) else 1))
        counts = self._frozen[_first_shadows](self.scene, level, table)
        kernel = _filter(WIDE if _is_soft(lamp) else NARROW)
        indirect = self._indirect(table, DRAFT_PHOTONS, QUICK_RANK)
        return lit, counts, self._frozen[_picture](level, lit, counts, kernel, indirect)

    def draft(self, lamp: Lamp) -> torch.Tensor:
        _, _, picture = self._quick(self.coarse, lamp, lamp_table([lamp]), DRAFT_LAMP_POINTS)
        return self._draft.enlarge(to_torch(picture))

    def passes(self, lamp: Lamp) -> Iterator[torch.Tensor | None]:
        """Ever better pictures at full size. None is a chance to do something more urgent."""
        run = self._frozen
        level = self.full
        table = lamp_table([lamp])
        lit, counts, picture = self._quick(level, lamp, table, FIRST_LAMP_POINTS)
        yield to_torch(picture)
        indirect = self._indirect(table, FINAL_PHOTONS, self.left.shape[2])
        if _is_soft(lamp) or self.scene.media:
            yield None
            lit = run[_unshadowed](level, table, _number(FINAL_LAMP_POINTS))
            for index in range(SHADOW_PASSES):
                yield None
                counts = run[_more_shadows](
                    self.scene, level, table, counts, _number(1 + index * RAYS_A_PASS)
                )
                if index == 0:
                    yield to_torch(run[_picture](level, lit, counts, _filter(MIDDLE), indirect))
        yield to_torch(run[_picture](level, lit, counts, _filter(NARROW), indirect))

    def _subset(self, pixels: np.ndarray, rank: int) -> tuple[UInt, torch.Tensor, torch.Tensor]:
        """The pixels' fragments, the pixel of each, and (3, pixels, rank) rows of the matrix's strongest components."""
        key = pixels.tobytes(), rank
        if key not in self._subsets:
            device = torch_device()
            fragments, owners = self._fragments_of(pixels)
            index = torch.from_numpy(self.stored.receivers[fragments].astype(np.int64)).to(device)
            weights = torch.from_numpy(
                self.albedo[fragments].T[..., None] * self.stored.weights[fragments]
            ).to(device)
            bags = zip(self._strongest(rank)[0], weights.contiguous(), strict=True)
            rows = torch.stack(
                [embedding_bag(index, left, per_sample_weights=w, mode="sum") for left, w in bags]
            )
            owner = torch.from_numpy(owners).to(device)
            self._subsets[key] = upload(fragments, mi.UInt32), owner, _by_pixel(rows, owner, len(pixels))
        self._subsets[key] = self._subsets.pop(key)
        if len(self._subsets) > KEPT_SUBSETS:
            del self._subsets[next(iter(self._subsets))]
        return self._subsets[key]

    def sample(self, lamps: list[Lamp], pixels: np.ndarray, effort: int = 1) -> torch.Tensor:
        """(lamps, pixels, 3). The same pixel always draws the same rays, so differences between lamps are clean."""
        table = lamp_table(lamps)
        rank = QUICK_RANK * effort
        fragments, owner, rows = self._subset(pixels, rank)
        lane = index_lanes(np.arange(len(lamps) * len(owner)))
        lit = self._frozen[_sample_direct](
            self.scene, self.full, table, fragments, lane, _number(len(owner)), _number(effort)
        )
        lit = _by_pixel(to_torch(lit).view(3, len(lamps), -1).transpose(1, 2), owner, len(pixels))
        codes = self._strongest(rank)[1] @ self._cluster_light(table, len(lamps), SOLVER_PHOTONS * effort)
        return (lit + (rows @ codes).clamp_(min=0)).permute(2, 1, 0)


def _by_pixel(values: torch.Tensor, owner: torch.Tensor, pixels: int) -> torch.Tensor:
    """Sums of (3, fragments, n) values."""
    return values[:, :pixels].index_add(1, owner[pixels:], values[:, pixels:])


def _is_soft(lamp: Lamp) -> bool:
    return lamp.kind == "AREA" or (lamp.angle if lamp.kind == "SUN" else lamp.radius) > 0
