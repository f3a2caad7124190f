"""Tracing a view's deep G-buffer: every pixel once, then more for crowded pixels and for what a lens sees around."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy import ndimage

from unbake_kernels.core.arrays import upload
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.focus import TOP_LEVEL, Focus, blur_terms, radius_of
from unbake_kernels.integrators.gbuffer import COVER_ROWS, Batch, GBufferIntegrator

from ...formats.proxy import Defocus
from ..shot import Shot
from .bokeh import composite
from .view import ALBEDO, EXTENT, FACING, View, float_lanes, index_lanes

TILE = 1 << 16  # lanes at a time
FAINTEST = 1e-5  # albedo and reflectance, summed over RGB: a fainter fragment is dropped

CROWDED = 0.05  # of a pixel: if more of it meets strands or finds no fitting fragment, it gets more fragments
BATCH_SAMPLES = 4  # of a crowded pixel that share one set of fragments; few enough that each can have its own
CROWDED_SAMPLES = (8, 64)  # a crowded pixel, at least and at most
CROWDED_FRAGMENTS_A_PIXEL = 2  # of the whole picture: the budget for crowded pixels ...
LEAST_CROWDED_FRAGMENTS = 1 << 18  # ... or this, for a small picture

LENS_PROBES = 12  # rays a pixel that look for what only the lens's rim sees
HIDING = 0.2  # the share of a pixel that must lie in front of that ...
HIDDEN_GAP = 1.5  # ... and by how many pixels of blur
HIDDEN_MARGIN = 1  # pixels of blur before it, where the rays that trace it begin
HIDDEN_SAMPLES = 16  # a pixel, at most
FARTHEST = 1e12  # scene units: where a probe that meets nothing ends


@dataclass
class Picture:
    """A traced view. Its arrays have one number a pixel."""

    view: View
    coverage: np.ndarray
    held_out: np.ndarray
    defocus: Defocus | None = None

    def alpha(self, backdrop: bool) -> np.ndarray:
        """`backdrop` says whether the world fills the rest."""
        return np.clip((1 if backdrop else self.coverage) - self.held_out, 0, 1)


@dataclass
class _Pass:
    """The sums of some batches. Of their fragments it keeps the first and those that are not black."""

    shares: np.ndarray  # (3, pixels): coverage, held out and crowded
    views: list[View] = field(default_factory=list)
    cover: dict[int, np.ndarray] = field(default_factory=dict)  # by level of defocus: (COVER_ROWS, pixels)

    def replace(self, pixels: np.ndarray, other: "_Pass") -> None:
        """The other takes the place of these pixels."""
        self.views = [view.subset(~np.isin(view.pixel, pixels)) for view in self.views] + other.views
        self.shares[:, pixels] = other.shares[:, pixels]
        for rows in self.cover.values():
            rows[:, pixels] = 0
        self.add_cover(other)

    def add_cover(self, other: "_Pass") -> None:
        for level, rows in other.cover.items():
            self.cover[level] = self.cover.get(level, 0) + rows


class _Tracer:
    def __init__(self, shot: Shot, focus: Focus | None) -> None:
        self.shot = shot
        self.focus = focus
        self.has_strands = any(mesh.stands_for != "mesh" for mesh in shot.bundle.meshes)
        meshes = (
            shot.bundle.meshes[shot.bundle.instances[one].mesh] for one in shot.triangles.part_instances
        )
        self.strands = upload([mesh.stands_for == "curves" for mesh in meshes]) if self.has_strands else None

    def _integrators(
        self, pixel: np.ndarray, first: np.ndarray, count: int, total: np.ndarray, start: np.ndarray
    ) -> Iterator[tuple[np.ndarray, GBufferIntegrator]]:
        shot = self.shot
        bounces = dr.opaque(mi.UInt32, shot.bundle.film.max_bounces)
        footprints = self.has_strands or shot.scene.materials.has_cutouts
        for tile in (slice(at, at + TILE) for at in range(0, len(pixel), TILE)):
            samples = index_lanes(first[tile]), dr.opaque(mi.UInt32, count), float_lanes(total[tile])
            batch = Batch(index_lanes(pixel[tile]), *samples, float_lanes(start[tile]))
            yield (
                pixel[tile],
                GBufferIntegrator(
                    shot.scene, shot.cameras, batch, bounces, shot.shown, self.focus, footprints, self.strands
                ),
            )

    def surfaces(
        self,
        pixels: np.ndarray,
        samples: int,
        batches: int = 1,
        behind: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> _Pass:
        """`behind` gives each pixel a depth at which its rays begin, and the share of it that is hidden there."""
        count = samples // batches
        first = np.tile(np.arange(batches) * count, len(pixels))
        start, share = behind or (np.zeros(len(first)), np.ones(len(first)))
        found = _Pass(np.zeros((3, self.shot.pixels), np.float32))
        for pixel, integrator in self._integrators(
            pixels.repeat(batches), first, count, samples / share, start
        ):
            traced = integrator.on_surfaces()
            view = View.download(traced.fragments, np.tile(pixel, integrator.slots))
            found.views.append(view.subset(_shows(view) | (np.arange(len(view.pixel)) < len(pixel))))
            shares = np.stack([x.numpy() for x in (traced.coverage, traced.held_out, traced.crowded)])
            found.shares[:, pixel[::batches]] = shares.reshape(3, -1, batches).sum(2)
            cover = traced.cover.numpy().reshape(-1, COVER_ROWS, len(pixel)) if self.focus else ()
            for level, rows in enumerate(cover, -TOP_LEVEL):
                if rows.any():
                    found.cover.setdefault(level, np.zeros((COVER_ROWS, self.shot.pixels), np.float32))
                    found.cover[level][:, pixel[::batches]] = rows.reshape(COVER_ROWS, -1, batches).sum(2)
        return found

    def media(self) -> list[View]:
        pixels = np.arange(self.shot.pixels)
        views = []
        for pixel, integrator in self._integrators(pixels, 0 * pixels, 1, 0 * pixels + 1, 0 * pixels):
            for medium in self.shot.scene.media:
                dr.eval(layers := integrator.in_medium(medium))
                views += [View.download(layer, pixel) for layer in layers]
        return [view.subset(_shows(view)) for view in views]


def _shows(view: View) -> np.ndarray:
    return view.lobes[:, ALBEDO].sum(1) + view.lobes[:, FACING].sum(1) > FAINTEST


def _uncrowd(tracer: _Tracer, seen: _Pass) -> None:
    """Strands are far thinner than a pixel, and no few points stand for their light and their shadows."""
    _, _, share = seen.shares
    crowded = np.flatnonzero(share > CROWDED)
    if len(crowded):
        budget = max(CROWDED_FRAGMENTS_A_PIXEL * len(share), LEAST_CROWDED_FRAGMENTS)
        samples = int(np.clip(2 ** int(np.log2(budget / len(crowded))), *CROWDED_SAMPLES))
        seen.replace(crowded, tracer.surfaces(crowded, samples, samples // BATCH_SAMPLES))


def _hidden(shot: Shot, cover: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels behind which rays through the lens meet more; a depth just before that, and their share in front."""
    lens = shot.lens
    constant, by_inverse, by_depth = blur_terms(lens)
    levels = sorted(cover)
    covered = np.cumsum([cover[level][0] for level in levels], 0)
    front = radius_of(np.array(levels))[(covered < HIDING).sum(0).clip(0, len(levels) - 1)]
    nearest = np.full(shot.pixels, np.inf)  # as a blur
    pixel = dr.arange(mi.UInt32, shot.pixels)
    for probe in range(LENS_PROBES):
        sampler = Sampler.stratified(mi.UInt32(0), pixel, dr.opaque(mi.UInt32, probe))
        rays = shot.cameras.sample(mi.UInt32(0), pixel, sampler)
        hit = shot.scene.next_hit(rays, sampler.next_bits(), True)
        points = rays.origin + rays.direction * dr.select(hit.valid, hit.distance, FARTHEST)
        at, depth = lens.picture_from_world(points.numpy().T.astype(float))
        depth = np.maximum(depth, 1e-9)
        blur = constant + by_inverse / depth + by_depth * depth
        inside = ((at >= 0) & (at < shot.size)).all(1)
        behind, blur = at[inside].astype(int) @ (1, shot.size[0]), blur[inside]
        hidden = blur > front[behind] + HIDDEN_GAP
        np.minimum.at(nearest, behind[hidden], blur[hidden])
    around = ndimage.minimum_filter(nearest.reshape(shot.size[::-1]), 3).ravel()  # the probes leave holes
    start = np.where(around > front + HIDDEN_GAP, around, nearest) - HIDDEN_MARGIN
    pixels = np.flatnonzero(np.isfinite(start))
    before = (np.searchsorted(radius_of(np.array(levels)), start[pixels]) - 1).clip(0)
    term = start[pixels] - constant
    return pixels, term / by_depth if by_depth else by_inverse / term, covered[before, pixels].clip(HIDING, 1)


def _look_around(tracer: _Tracer, seen: _Pass, samples: int) -> list[View]:
    """Adds their cover to `seen`."""
    pixels, start, share = _hidden(tracer.shot, seen.cover)
    hidden = tracer.surfaces(pixels, min(samples, HIDDEN_SAMPLES), behind=(start, share))
    seen.add_cover(hidden)
    return [view.subset(_shows(view)) for view in hidden.views]


def _in_order(surfaces: list[View], others: list[View]) -> View:
    """Each pixel's brightest fragment on a surface, and then the rest by pixel."""
    view = View.joined(surfaces + others)
    brightness = view.lobes[:, ALBEDO].sum(1)
    brightness[sum(len(one.pixel) for one in surfaces) :] = -1
    order = np.lexsort((-brightness, view.pixel))
    main = np.diff(view.pixel[order], prepend=-1) > 0
    return view.subset(np.r_[order[main], order[~main & _shows(view)[order]]])


def trace_view(shot: Shot, samples: int, pinhole: bool = True) -> Picture:
    """With `pinhole`, depth of field is left to the picture's `defocus`. Otherwise samples cross the lens."""
    tracer = _Tracer(shot, Focus.of(shot.lens) if pinhole and shot.camera.aperture else None)
    seen = tracer.surfaces(np.arange(shot.pixels), samples)
    if tracer.has_strands and pinhole:
        _uncrowd(tracer, seen)
    others = _look_around(tracer, seen, samples) if tracer.focus else []
    view = _in_order(seen.views, others + (tracer.media() if shot.shows_media and shot.scene.media else []))
    coverage, held_out, _ = seen.shares
    defocus = None
    if tracer.focus:
        defocus, (coverage, held_out) = composite(shot.lens, seen.cover, view.levels)
    fog = np.minimum(np.bincount(view.pixel, view.lobes[:, ALBEDO].max(1) * (view.lobes[:, EXTENT] > 0)), 1)
    return Picture(view, (coverage + (1 - coverage) * fog).astype(np.float32), held_out, defocus)
