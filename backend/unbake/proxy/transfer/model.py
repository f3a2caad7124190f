"""A transfer proxy at work. Every picture is of one white lamp, as (3, pixels)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch.nn.functional import embedding_bag

from unbake_kernels.core.arrays import Float, UInt, Vec2, Vec3, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.integrators import direct
from unbake_kernels.integrators.direct import WhiteLamps
from unbake_kernels.scene.camera import Cameras

from ...device import to_kernel, to_torch, torch_device
from ...formats.bundle import Lamp
from ...formats.proxy import Defocus, ProxyInfo, Transfer
from ...scene import view_of
from ..drafts import ALBEDO_FLOOR, Draft
from . import passes
from .bokeh import Bokeh
from .bounce import DRAFT_PHOTONS, FINAL_PHOTONS, QUICK_RANK, SOLVER_PHOTONS, BouncedLight
from .lamps import LampTables
from .occluders import scene_of
from .passes import RAYS_A_PASS, Level, number
from .view import ALBEDO, DIFFUSE, FACING, NORMAL, View, index_lanes

DRAFT_PIXELS = {"cpu": 24_000, "cuda": 600_000}  # of a draft, at most
DRAFT_LAMP_POINTS = 3  # on a soft lamp, for its unshadowed light in a draft
FIRST_LAMP_POINTS = 2  # likewise in the first picture at full size
FINAL_LAMP_POINTS = 21  # likewise in the later ones; a Fibonacci number suits the lattice
LAYERED_LAMP_POINTS = 55  # likewise where fragments keep their whole BSDF, whose coats show a lamp's shape
SIGHT_SAMPLES = (
    8,
    128,
)  # camera rays a pixel at a lamp that the camera sees: for quick pictures, and for later ones
SHADOW_PASSES = 8  # after the first picture
SOLVER_FRAGMENTS = 12  # for one pixel, at most: the solver draws so many of a blurred or crowded one's
KEPT_SUBSETS = 4  # sets of pixels for which the solver's rows are kept

# The shadow filter's weights, one and two pixels away.
WIDE = (1.0, 0.5)  # for one ray a fragment
MIDDLE = (0.5, 0.0)  # after one more pass
NARROW = (0.1, 0.0)  # after all passes, and for a hard shadow


def _filter(weights: tuple[float, float]) -> Vec2:
    return dr.opaque(mi.Vector2f, list(weights))


class _Terms(NamedTuple):
    """Some pixels as weighted sums of fragments."""

    fragments: np.ndarray
    owners: np.ndarray  # the place of each one's pixel among them
    weights: np.ndarray

    def thinned(self, sizes: np.ndarray) -> "_Terms":
        """With at most `SOLVER_FRAGMENTS` for each pixel, drawn by their weights times these sizes."""
        order = np.argsort(self.owners, kind="stable")
        fragments, owners, weights = (x[order] for x in self)
        mass = weights * sizes[fragments].astype(float)
        step = np.maximum(np.bincount(owners, mass)[owners] / SOLVER_FRAGMENTS, 1e-30)
        ends = np.cumsum(mass / step) + 0.5
        draws = np.floor(ends) - np.floor(ends - mass / step)
        many = np.bincount(owners, mass > 0)[owners] > SOLVER_FRAGMENTS
        weights = np.where(many, weights * draws * step / np.maximum(mass, 1e-30), weights)
        kept = (weights > 0) & (mass > 0)
        kept[0] = True  # a kernel needs one lane
        return _Terms(fragments[kept], owners[kept], weights[kept])


class _Subset(NamedTuple):
    """What the solver needs of some pixels."""

    fragments: UInt
    owners: torch.Tensor
    weights: torch.Tensor
    rows: torch.Tensor  # (3, pixels, rank), of the matrix's strongest components


class Size(NamedTuple):
    """The whole picture, or its draft."""

    level: Level
    bokeh: Bokeh | None
    pixels: UInt  # in the whole picture


class TransferModel:
    def __init__(self, stored: Transfer, info: ProxyInfo) -> None:
        """`info` is measured from the proxy's origin."""
        width, height = info.size
        self.stored = stored
        self.lens = view_of(info.camera, info.film, (width, height))
        self.scene, repeats = scene_of(stored.occluders, info.film, self.lens)
        if stored.albedo_tables is not None:
            self.scene.materials = replace(self.scene.materials, albedo_tables=upload(stored.albedo_tables))
        self.cameras = None if info.collection else Cameras.build([self.lens])  # a layer shows no lamp
        view = View(stored.pixel, stored.position, stored.lobes.astype(np.float32), stored.columns)
        level = Level.build(view, stored.receivers, stored.weights, width, height)
        bokeh = Bokeh(self.lens, stored.defocus, view.pixel, view.levels) if stored.defocus else None
        self.full = Size(level, bokeh, index_lanes(np.arange(width * height)))
        self.albedo = view.lobes[:, ALBEDO]
        self._sizes = self.albedo.sum(1) + view.lobes[:, FACING].sum(1)
        self._extras = level.first_extra.numpy(), level.last_extra.numpy()

        main = slice(width * height)
        albedo, colors = (
            bokeh(_tensor(x.T)).T.cpu().numpy() if bokeh else view.image(x)
            for x in (self.albedo, _colors(view))
        )
        self._draft = Draft(
            info.size,
            DRAFT_PIXELS[torch_device().type],
            colors,
            view.lobes[main, NORMAL],
            view.position[main],
        )
        self.coarse = self._coarse(view)
        self._pixel_albedo = albedo
        shown = albedo[albedo.any(1)]
        self.lamps = LampTables(self.scene, info, float(shown.mean()) if shown.size else 0, stored.groups)
        self.bounce = BouncedLight(self.scene, stored, repeats, self.lamps)
        self._frozen = {step: freeze(step, warn_after=100) for step in passes.STEPS}
        self._subsets: dict[tuple[bytes, int], _Subset] = {}

    def _coarse(self, view: View) -> Size:
        stored, draft = self.stored, self._draft
        fragments, owners = self.fragments_of(draft.pixels)
        coarse, kept = replace(view.subset(fragments), pixel=owners).thinned()
        fragments = fragments[kept]
        level = Level.build(coarse, stored.receivers[fragments], stored.weights[fragments], *draft.size)
        bokeh = None
        if defocus := stored.defocus:
            factors = defocus.factors.reshape(len(defocus.levels), -1)[:, draft.pixels]
            few = Defocus(defocus.levels, factors.reshape(-1, *draft.size[::-1]))
            bokeh = Bokeh(self.lens, few, coarse.pixel, coarse.levels, draft.stride)
        return Size(level, bokeh, index_lanes(draft.pixels))

    def fragments_of(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The main fragments of these pixels and then their others, each with its place in `pixels`."""
        first, last = (ends[pixels].astype(np.int64) for ends in self._extras)
        owners = np.repeat(np.arange(len(pixels)), last - first)
        extras = np.arange(len(owners)) + (last - np.cumsum(last - first))[owners]
        return np.r_[pixels, extras], np.r_[np.arange(len(pixels)), owners]

    def _indirect(self, lamp: Lamp, table: WhiteLamps, photons: int, rank: int) -> Float:
        sources = self.bounce.of_lamps([lamp], table, photons)[..., 0]
        return to_kernel(self.bounce.on_receivers(sources, rank))

    def _in_sight(
        self, lamps: list[Lamp], table: WhiteLamps, pixels: UInt, samples: int
    ) -> torch.Tensor | None:
        """(3, pixels): the lamps themselves. Each has an equal part of the pixels."""
        if not (self.cameras and any(lamp.camera_visible for lamp in lamps)):
            return None
        which = index_lanes(np.arange(len(lamps)).repeat(len(pixels) // len(lamps)))
        run = self._frozen[direct.in_sight]
        return to_torch(run(self.scene, self.cameras, pixels, table.table, which, number(samples)))

    def _picture(self, size: Size, seen: torch.Tensor | None, *light: Any) -> torch.Tensor:
        """`light` is what `fragment_light` takes after the level."""
        if size.bokeh:
            picture = size.bokeh(to_torch(self._frozen[passes.fragment_light](size.level, *light)))
        else:
            picture = to_torch(self._frozen[passes.pixel_light](size.level, *light))
        return picture if seen is None else picture + seen

    def _quick(
        self, size: Size, lamp: Lamp, table: WhiteLamps, samples: int
    ) -> tuple[Vec3, Any, torch.Tensor]:
        """One shadow ray a fragment. Returns the unshadowed light, the shadow counts and the picture."""
        run, level = self._frozen, size.level
        lit = run[passes.unshadowed](self.scene, level, table, number(samples if _is_soft(lamp) else 1))
        counts = run[passes.first_shadows](self.scene, level, table.table)
        kernel = _filter(WIDE if _is_soft(lamp) else NARROW)
        indirect = self._indirect(lamp, table, DRAFT_PHOTONS, QUICK_RANK)
        seen = self._in_sight([lamp], table, size.pixels, SIGHT_SAMPLES[0])
        return lit, counts, self._picture(size, seen, lit, counts, kernel, indirect)

    def coarse_picture(self, lamp: Lamp) -> torch.Tensor:
        """Of the draft's own pixels."""
        return self._quick(self.coarse, lamp, self.lamps.upload([lamp]), DRAFT_LAMP_POINTS)[2]

    def enlarge(self, coarse: torch.Tensor) -> torch.Tensor:
        return self._draft.enlarge(coarse)

    def draft(self, lamp: Lamp) -> torch.Tensor:
        return self.enlarge(self.coarse_picture(lamp))

    def passes(self, lamp: Lamp) -> Iterator[torch.Tensor | None]:
        """Ever better pictures at full size. None is a chance to do something more urgent."""
        run, full = self._frozen, self.full
        table = self.lamps.upload([lamp])
        lit, counts, picture = self._quick(full, lamp, table, FIRST_LAMP_POINTS)
        yield picture
        indirect = self._indirect(lamp, table, FINAL_PHOTONS, self.bounce.rank)
        seen = self._in_sight([lamp], table, full.pixels, SIGHT_SAMPLES[1])
        if _is_soft(lamp) or self.scene.media or full.level.fragments.footprint:
            yield None
            points = LAYERED_LAMP_POINTS if full.level.fragments.whole else FINAL_LAMP_POINTS
            lit = run[passes.unshadowed](self.scene, full.level, table, number(points))
            for index in range(SHADOW_PASSES):
                yield None
                first = number(1 + index * RAYS_A_PASS)
                counts = run[passes.more_shadows](self.scene, full.level, table.table, counts, first)
                if index == 0:
                    yield self._picture(full, seen, lit, counts, _filter(MIDDLE), indirect)
        yield self._picture(full, seen, lit, counts, _filter(NARROW), indirect)

    def _terms(self, pixels: np.ndarray) -> _Terms:
        if not (bokeh := self.full.bokeh):
            fragments, owners = self.fragments_of(pixels)
            return _Terms(fragments, owners, np.ones(len(owners))).thinned(self._sizes)
        taps = []
        for level, read, weight in bokeh.taps(pixels):
            fragments, owners = self.fragments_of(read)
            weights = weight[owners] * bokeh.share_of(fragments, level)
            taps.append([x[weights > 0] for x in (fragments, owners, weights)])
        taps.append([pixels[:1], np.zeros(1, int), np.zeros(1)])
        terms = _Terms(*map(np.concatenate, zip(*taps, strict=True))).thinned(self._sizes)
        # The few taps miss how much of each pixel is covered, and by how dark a texture.
        found = np.bincount(terms.owners, terms.weights * self.albedo[terms.fragments].sum(1), len(pixels))
        gain = (self._pixel_albedo[pixels].sum(1) + ALBEDO_FLOOR) / (found + ALBEDO_FLOOR)
        return terms._replace(weights=terms.weights * gain[terms.owners])

    def _subset(self, pixels: np.ndarray, rank: int) -> _Subset:
        key = pixels.tobytes(), rank
        if key not in self._subsets:
            fragments, owners, weights = self._terms(pixels)
            index = torch.from_numpy(self.stored.receivers[fragments].astype(np.int64)).to(torch_device())
            shares = _tensor((self.albedo[fragments].T * weights)[..., None] * self.stored.weights[fragments])
            bags = zip(self.bounce.strongest(rank)[0], shares, strict=True)
            rows = torch.stack(
                [embedding_bag(index, left, per_sample_weights=w, mode="sum") for left, w in bags]
            )
            owner = torch.from_numpy(owners).to(torch_device())
            self._subsets[key] = _Subset(
                upload(fragments, mi.UInt32), owner, _tensor(weights), _by_pixel(rows, owner, len(pixels))
            )
        self._subsets[key] = self._subsets.pop(key)
        if len(self._subsets) > KEPT_SUBSETS:
            del self._subsets[next(iter(self._subsets))]
        return self._subsets[key]

    def sample(self, lamps: list[Lamp], pixels: np.ndarray, effort: int = 1) -> torch.Tensor:
        """(lamps, pixels, 3). The same pixel always draws the same rays, so differences between lamps are clean."""
        table = self.lamps.upload(lamps)
        rank = QUICK_RANK * effort
        fragments, owners, weights, rows = self._subset(pixels, rank)
        lane = index_lanes(np.arange(len(lamps) * len(owners)))
        lit = self._frozen[passes.sample_direct](
            self.scene, self.full.level, table, fragments, lane, number(len(owners)), number(effort)
        )
        lit = _by_pixel(
            (to_torch(lit).view(3, len(lamps), -1) * weights).transpose(1, 2), owners, len(pixels)
        )
        if any(lamp.camera_visible for lamp in lamps):
            seen = self._in_sight(lamps, table, index_lanes(np.tile(pixels, len(lamps))), SIGHT_SAMPLES[0])
            lit = lit if seen is None else lit + seen.view(3, len(lamps), -1).transpose(1, 2)
        codes = self.bounce.strongest(rank)[1] @ self.bounce.of_lamps(lamps, table, SOLVER_PHOTONS * effort)
        return (lit + (rows @ codes).clamp_(min=0)).permute(2, 1, 0)


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(torch_device())


def _colors(view: View) -> np.ndarray:
    """What a draft's light is spread under. The albedo has a gain for bounced light, which direct light lacks."""
    albedo, reflected = view.lobes[:, ALBEDO], view.lobes[:, DIFFUSE] + view.lobes[:, FACING]
    lets_through = view.columns.get("whole.two_sided", np.zeros(len(albedo), bool))
    return np.where((lets_through | ~albedo.any(1))[:, None], albedo, reflected)


def _by_pixel(values: torch.Tensor, owners: torch.Tensor, pixels: int) -> torch.Tensor:
    """Sums of (3, fragments, n) values."""
    return values.new_zeros(3, pixels, values.shape[2]).index_add_(1, owners, values)


def _is_soft(lamp: Lamp) -> bool:
    return lamp.kind == "AREA" or (lamp.angle if lamp.kind == "SUN" else lamp.radius) > 0
