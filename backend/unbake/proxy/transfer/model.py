"""A transfer proxy at work. Every picture is of one white lamp, as (3, pixels)."""

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch.nn.functional import embedding_bag

from unbake_kernels.core.arrays import Float, UInt, Vec2, Vec3, Vec4, repeat, row, upload, xyz
from unbake_kernels.core.distribution import Distribution
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators import direct
from unbake_kernels.integrators.gbuffer import DeepGBuffer
from unbake_kernels.integrators.transfer import SourceClusters, Tree
from unbake_kernels.lights.lamps import lamp_table
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch, torch_device
from ...formats.bundle import Lamp
from ...formats.proxy import Transfer
from ...scene import triangle_areas
from ..drafts import Draft
from .occluders import scene_of, site_areas
from .view import ALBEDO, NORMAL, View, columns

DRAFT_PIXELS = {"cpu": 24_000, "cuda": 600_000}
DRAFT_PHOTONS, FINAL_PHOTONS, SOLVER_PHOTONS = 2048, 65_536, 256
QUICK_RANK = 64  # components for a first picture, and for the solver
SHADOW_PASSES, RAYS_A_PASS = 8, 6
WIDE, MIDDLE, NARROW = (1.0, 0.5), (0.5, 0.0), (0.1, 0.0)  # weights of the shadow filter


def _number(value: int) -> UInt:
    return dr.opaque(mi.UInt32, value)


@dataclass
class _Level:
    """The facets of a picture."""

    facets: DeepGBuffer
    pixel: UInt
    mask: UInt
    receivers: Vec4
    weights: Vec4
    first_extra: UInt  # for each pixel, where its other facets begin and end
    last_extra: UInt
    width: UInt

    @staticmethod
    def build(view: View, receivers: np.ndarray, weights: np.ndarray, width: int, height: int) -> "_Level":
        facets, pixel, pixels = view.upload(), columns(view.pixel, mi.UInt32), width * height
        ends = pixels + np.searchsorted(view.pixel[pixels:], np.arange(pixels + 1))
        mask = direct.neighbour_masks(facets, pixel, width, height)
        dr.eval(mask)
        extras = columns(ends[:-1], mi.UInt32), columns(ends[1:], mi.UInt32)
        return _Level(
            facets, pixel, mask, columns(receivers, mi.UInt32), columns(weights), *extras, _number(width)
        )


def _unshadowed(level: _Level, lamps: Float, samples: UInt) -> Vec3:
    return direct.unshadowed(level.facets, lamps, mi.UInt32(0), samples)


def _first_shadows(scene: Scene, level: _Level, lamps: Float) -> Vec2:
    shift, zero = direct.interleaved(level.pixel, level.width), mi.UInt32(0)
    return direct.visibility(scene, level.facets, lamps, zero, shift, zero, mi.UInt32(1), mi.Bool(True))


def _more_shadows(scene: Scene, level: _Level, lamps: Float, counts: Vec2, first: UInt) -> Vec2:
    """Only in the penumbra, in media, and where no neighbour can tell."""
    share = direct.filtered(counts, level.pixel, level.mask, level.width, mi.Vector2f(1))
    active = ((share > 1e-4) & (share < 1 - 1e-4)) | ((dr.popcnt(level.mask) < 8) & (first <= RAYS_A_PASS))
    active |= (level.facets.extent > 0) | ((counts.y == 0) & (first <= RAYS_A_PASS))
    shift, count = direct.interleaved(level.pixel, level.width), mi.UInt32(RAYS_A_PASS)
    return counts + direct.visibility(scene, level.facets, lamps, mi.UInt32(0), shift, first, count, active)


def _picture(level: _Level, lit: Vec3, counts: Vec2, kernel: Vec2, bounced: Float) -> Vec3:
    light = sum(
        xyz(row(bounced, index)) * weight
        for index, weight in zip(level.receivers, level.weights, strict=True)
    )
    values = (
        lit * direct.filtered(counts, level.pixel, level.mask, level.width, kernel)
        + light * level.facets.albedo
    )
    dr.eval(values)

    def add(state: list[Vec3]) -> None:
        state[:] = state[0] + 1, state[1] + dr.gather(mi.Vector3f, values, state[0])

    state = [
        mi.UInt32(level.first_extra),
        dr.gather(mi.Vector3f, values, dr.arange(mi.UInt32, len(level.first_extra))),
    ]
    repeat(state, lambda state: state[0] < level.last_extra, add)
    return state[1]


def _send(scene: Scene, senders: SourceClusters, lamps: Float, lane: UInt, rays: UInt, zeros: Float) -> Float:
    target = zeros * mi.Float(rays)  # a frozen function can follow the size only of what it computes
    senders.light(scene, lamps, lane, rays, target)
    return target


def _sample_direct(
    scene: Scene, level: _Level, lamps: Float, chosen: UInt, lane: UInt, count: UInt, rays: UInt
) -> Vec3:
    lamp = lane // count
    index = dr.gather(mi.UInt32, chosen, lane - lamp * count)
    facets, shift = (
        dr.gather(DeepGBuffer, level.facets, index),
        Sampler.independent(mi.UInt32(0), index).next_2d(),
    )
    counts = direct.visibility(scene, facets, lamps, lamp, shift, mi.UInt32(0), rays, mi.Bool(True))
    return direct.unshadowed(facets, lamps, lamp, rays + 2) * counts.x / dr.maximum(counts.y, 1e-30)


class TransferModel:
    def __init__(self, stored: Transfer, size: tuple[int, ...]) -> None:
        self.stored, self.scene, (width, height) = stored, scene_of(stored.occluders), size
        patches = Patches.with_cuts(triangle_areas(stored.occluders.corners), stored.cuts)
        importance = np.column_stack([stored.importance, stored.importance.mean(1)])
        by_importance = Distribution.build(importance[:, 3] * site_areas(patches, stored.occluders.volumes))
        tree = Tree(upload(stored.planes), upload(stored.children, mi.UInt32))
        self.senders = SourceClusters(tree, patches, upload(importance), by_importance, stored.right.shape[2])
        self.left, self.right = (torch.from_numpy(m).to(torch_device()) for m in (stored.left, stored.right))
        view, pixels = View(stored.pixel, stored.position, stored.lobes.astype(np.float32)), width * height
        self.full = _Level.build(view, stored.receivers, stored.weights, width, height)
        self.albedo, self._extras = (
            view.lobes[:, ALBEDO],
            (self.full.first_extra.numpy(), self.full.last_extra.numpy()),
        )

        guides = view.image(self.albedo), view.lobes[:pixels, NORMAL], view.position[:pixels]
        self._draft = Draft(size, DRAFT_PIXELS[torch_device().type], *guides)
        facets, owners = self._facets_of(self._draft.pixels)
        coarse = View(owners, view.position[facets], view.lobes[facets])
        self.coarse = _Level.build(
            coarse, stored.receivers[facets], stored.weights[facets], *self._draft.size
        )
        steps = _unshadowed, _first_shadows, _more_shadows, _picture, _send, _sample_direct
        self._frozen = {step: dr.freeze(step, warn_after=100) for step in steps}
        self._counting: dict[tuple[int, int], tuple[UInt, UInt, Float]] = {}
        self._subsets: dict[tuple[bytes, int], tuple[UInt, torch.Tensor, torch.Tensor]] = {}
        self._factors: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}

    def _facets_of(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The main facets of these pixels and then their others, each with its place in `pixels`."""
        first, last = (ends[pixels].astype(np.int64) for ends in self._extras)
        owners = np.repeat(np.arange(len(pixels)), last - first)
        extras = np.arange(len(owners)) + (last - np.cumsum(last - first))[owners]
        return np.r_[pixels, extras], np.r_[np.arange(len(pixels)), owners]

    def _sent(self, table: Float, lamps: int, photons: int) -> torch.Tensor:
        """(3, senders, lamps)."""
        if (lamps, photons) not in self._counting:
            lane, zeros = np.arange(lamps * photons), np.zeros(lamps * self.senders.count * 4)
            self._counting[lamps, photons] = (
                upload(lane, mi.UInt32),
                _number(photons),
                upload(zeros, padded=False),
            )
        sent = self._frozen[_send](self.scene, self.senders, table, *self._counting[lamps, photons])
        return to_torch(sent).view(lamps, -1, 4).permute(2, 1, 0)[:3].contiguous()

    def _strongest(self, rank: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The factors with only so many components."""
        if rank not in self._factors:
            self._factors[rank] = self.left[..., -rank:].contiguous(), self.right[:, -rank:].contiguous()
        return self._factors[rank]

    def _bounced(self, table: Float, photons: int, rank: int) -> Float:
        sent, light = self._sent(table, 1, photons)[..., 0], self.left.new_zeros(self.left.shape[1] + 1, 4)
        for channel, (left, right) in enumerate(zip(*self._strongest(rank), strict=True)):
            light[:-1, channel] = left.mv(right.mv(sent[channel]))
        return to_kernel(light.clamp_(min=0))

    def _quick(self, level: _Level, lamp: Lamp, table: Float, samples: int) -> tuple[Vec3, Vec2, Vec3]:
        """One shadow ray a facet. Returns the unshadowed light, the shadow counts and the picture."""
        lit = self._frozen[_unshadowed](level, table, _number(samples if _is_soft(lamp) else 1))
        counts = self._frozen[_first_shadows](self.scene, level, table)
        kernel = dr.opaque(mi.Vector2f, list(WIDE if _is_soft(lamp) else NARROW))
        return (
            lit,
            counts,
            self._frozen[_picture](
                level, lit, counts, kernel, self._bounced(table, DRAFT_PHOTONS, QUICK_RANK)
            ),
        )

    def draft(self, lamp: Lamp) -> torch.Tensor:
        return self._draft.enlarge(to_torch(self._quick(self.coarse, lamp, lamp_table([lamp]), 3)[2]))

    def passes(self, lamp: Lamp) -> Iterator[torch.Tensor | None]:
        """Ever better pictures at full size. None is a chance to do something more urgent."""
        table, run, level = lamp_table([lamp]), self._frozen, self.full
        lit, counts, picture = self._quick(level, lamp, table, 2)
        yield to_torch(picture)
        bounced, soft = (
            self._bounced(table, FINAL_PHOTONS, self.left.shape[2]),
            _is_soft(lamp) or bool(self.scene.media),
        )
        if soft:
            yield None
            lit = run[_unshadowed](level, table, _number(21))
        for index in range(SHADOW_PASSES * soft):
            yield None
            counts = run[_more_shadows](self.scene, level, table, counts, _number(1 + index * RAYS_A_PASS))
            if index == 0:
                yield to_torch(
                    run[_picture](level, lit, counts, dr.opaque(mi.Vector2f, list(MIDDLE)), bounced)
                )
        yield to_torch(run[_picture](level, lit, counts, dr.opaque(mi.Vector2f, list(NARROW)), bounced))

    def _subset(self, pixels: np.ndarray, rank: int) -> tuple[UInt, torch.Tensor, torch.Tensor]:
        """The pixels' facets, the pixel of each, and (3, pixels, rank) rows of the matrix's strongest components."""
        key = pixels.tobytes(), rank
        if key not in self._subsets:
            (facets, owners), device = self._facets_of(pixels), torch_device()
            index = torch.from_numpy(self.stored.receivers[facets].astype(np.int64)).to(device)
            weights = torch.from_numpy(self.albedo[facets].T[..., None] * self.stored.weights[facets]).to(
                device
            )
            bags = zip(self._strongest(rank)[0], weights.contiguous(), strict=True)
            rows = torch.stack(
                [embedding_bag(index, left, per_sample_weights=w, mode="sum") for left, w in bags]
            )
            owner = torch.from_numpy(owners).to(device)
            self._subsets[key] = upload(facets, mi.UInt32), owner, _by_pixel(rows, owner, len(pixels))
        self._subsets[key] = self._subsets.pop(key)
        if len(self._subsets) > 4:
            del self._subsets[next(iter(self._subsets))]
        return self._subsets[key]

    def sample(self, lamps: list[Lamp], pixels: np.ndarray, effort: int = 1) -> torch.Tensor:
        """(lamps, pixels, 3). The same pixel always draws the same rays, so differences between lamps are clean."""
        table, rank = lamp_table(lamps), QUICK_RANK * effort
        facets, owner, rows = self._subset(pixels, rank)
        lane = upload(np.arange(len(lamps) * len(owner)), mi.UInt32, padded=False)
        lit = self._frozen[_sample_direct](
            self.scene, self.full, table, facets, lane, _number(len(owner)), _number(effort)
        )
        lit = _by_pixel(to_torch(lit).view(3, len(lamps), -1).transpose(1, 2), owner, len(pixels))
        codes = self._strongest(rank)[1] @ self._sent(table, len(lamps), SOLVER_PHOTONS * effort)
        return (lit + (rows @ codes).clamp_(min=0)).permute(2, 1, 0)


def _by_pixel(values: torch.Tensor, owner: torch.Tensor, pixels: int) -> torch.Tensor:
    """Sums of (3, facets, n) values."""
    return values[:, :pixels].index_add(1, owner[pixels:], values[:, pixels:])


def _is_soft(lamp: Lamp) -> bool:
    return lamp.kind == "AREA" or (lamp.angle if lamp.kind == "SUN" else lamp.radius) > 0
