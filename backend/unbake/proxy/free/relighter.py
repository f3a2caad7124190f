"""A free view's picture under changing light, from a changing camera."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

from unbake_kernels.core.arrays import upload
from unbake_kernels.integrators.free_view import Light, Stage
from unbake_kernels.scene.camera import View
from unbake_kernels.scene.media import Medium

from ...formats.frames import DRAFT, FULL_SIZE, SETTLED
from ...formats.free_view import FreeView
from ...formats.lights import Lighting, own_lighting
from ...formats.protocol import Viewpoint, viewpoint_of
from ...formats.proxy import WORLD, Proxy, ProxyInfo
from ...monitor import Monitor
from ...scene import materials_of, unlit_scene, view_of
from ...training.clock import seconds_since
from ...triangles import Triangles, flatten
from ..pictures import Shares, write_pictures
from ..shot import members
from ..transfer.passes import number
from .film import FreeFilm, Sheet, sample_of
from .light import FreeLight
from .solver_view import SolverView
from .surfels import uploaded

SAMPLES = 32  # a pixel of a finished picture ...
LENS_SAMPLES = 128  # ... and of one with depth of field
FILTERED_SAMPLES = (1, 2)  # after which a filtered picture is shown on the way there ...
DENOISED_SAMPLES = 6  # ... and a denoised one
DRAFT_SECONDS = 0.05  # that a draft may take
DRAFT_PIXELS = (8_000, 2_100_000)  # at least and at most
SIZE_STEP = 1.2  # between the sizes of drafts, in pixels, so that they do not change with every frame
KEPT_SHEETS = 4  # the sizes whose buffers are kept: the full one, and those of the last drafts
WARM_UP_SIZE = (960, 540)
WARM_UP_DRAFTS = 6
PACE_MEMORY = 0.75  # of the measured speed, from one draft to the next


def _stage(stored: FreeView, triangles: Triangles, info: ProxyInfo) -> Stage:
    bundle, surfels = stored.scene, stored.surfels
    materials = materials_of(
        bundle, triangles, view=view_of(info.camera, info.film, (info.size[0], info.size[1]))
    )
    scene = unlit_scene(bundle, triangles, triangles.geometry(), materials)
    scene.media = tuple(map(Medium.build, bundle.volumes))
    shown = upload(members(bundle, info.collection)[triangles.part_instances]) if info.collection else None
    return Stage(
        scene,
        uploaded(surfels),
        number(len(surfels.table) + 1),
        number(info.film.max_bounces),
        dr.opaque(mi.Bool, not (info.collection or info.film.transparent)),
        shown,
        not info.collection and any(one.visibility.shadow_catcher for one in bundle.instances),
    )


class FreeRelighter:
    """Its lamps, cameras, `info` and `places` are in the user's world. `info` has the camera and size on show."""

    def __init__(self, proxy: Proxy) -> None:
        """Select a device first. Raises ValueError if the proxy's arrays do not fit its scene."""
        assert proxy.free
        self.info = proxy.info
        self._from_world = np.negative(self.info.origin)
        self.places = proxy.places - self._from_world
        near = self.info.moved(self._from_world)
        triangles = flatten(proxy.free.scene, proxy.free.originals)
        if len(triangles.areas) != len(proxy.free.cuts):
            raise ValueError("its triangles do not fit together")
        self._film = FreeFilm(_stage(proxy.free, triangles, near), near.film.exposure)
        self._light = FreeLight(self._film.stage.scene, proxy.free, triangles, self.info, proxy.world)
        self.home = self.viewpoint = viewpoint_of(self.info, None, None)
        self.level = SETTLED
        self.planes = torch.zeros(4, 1, 1)  # the picture so far; a draft is smaller
        self.draft_pixels = 2.0 * DRAFT_PIXELS[0]  # that there is time for
        self._lighting = Lighting()
        self._sheet = functools.lru_cache(KEPT_SHEETS)(Sheet.of_view)
        self._shown: tuple[Viewpoint, Lighting] | None = None
        self._pictures: Iterator[None] = iter(())

    def look(self, viewpoint: Viewpoint | None) -> None:
        """From now on. None is the proxy's own camera."""
        self.viewpoint = viewpoint or self.home
        self.info = replace(self.info, camera=self.viewpoint.camera, size=tuple(self.viewpoint.size))

    def _view(self, size: tuple[int, ...] | None = None) -> View:
        """At any size it has the viewpoint's frame."""
        camera, film = self.viewpoint.camera.moved(self._from_world), self.info.film
        width, height = self.viewpoint.size
        view = view_of(camera, replace(film, pixel_aspect=self.viewpoint.pixel_aspect), (width, height))
        return replace(view, size=(size[0], size[1])) if size else view

    def _lit(self) -> Light:
        """The solver may have shown other lamps meanwhile."""
        self._light.update(self._lighting)
        return self._light.light()

    def _develop(self, view: View, samples: int) -> torch.Tensor:
        return self._film.picture(self._sheet(view.size), self._light.filter_reaches(samples))

    def _draft(self, start: float) -> None:
        width, height = self.viewpoint.size
        pixels = SIZE_STEP ** round(math.log(self.draft_pixels, SIZE_STEP))
        scale = min(math.sqrt(pixels / (width * height)), 1)
        view = replace(
            self._view((max(round(width * scale), 1), max(round(height * scale), 1))), aperture=None
        )
        self._film.add(self._sheet(view.size), self._lit, sample_of(view, 0), first=True)
        self.planes = self._develop(view, 1)
        affordable = view.size[0] * view.size[1] * np.clip(DRAFT_SECONDS / seconds_since(start), 0.5, 2)
        wanted = self.draft_pixels**PACE_MEMORY * affordable ** (1 - PACE_MEMORY)
        self.draft_pixels = float(np.clip(wanted, *DRAFT_PIXELS))

    def _converge(self, drafts: bool) -> Iterator[None]:
        """Ever better `planes`. It pauses often."""
        view = self._view()
        samples = LENS_SAMPLES if view.aperture else SAMPLES
        for index in range(samples):
            if index < 2:  # the first picture does not wait for all that the sky needs
                self._light.update(self._lighting)
                yield from self._light.refine(thorough=index > 0 or not drafts)
            sample = sample_of(view, index)
            yield from self._film.adding(self._sheet(view.size), self._lit, sample, first=not index)
            if index + 1 == samples or (drafts and index + 1 in (*FILTERED_SAMPLES, DENOISED_SAMPLES)):
                yield from self._show(view, index + 1, last=index + 1 == samples)
            yield

    def _show(self, view: View, samples: int, last: bool) -> Iterator[None]:
        if samples in FILTERED_SAMPLES:
            self.planes = self._develop(view, samples)
        else:
            *_, shade_reach = self._light.filter_reaches(samples)
            self.planes = yield from self._film.denoised(self._sheet(view.size), shade_reach, fast=not last)
        self.level = SETTLED if last else FULL_SIZE

    def update(self, lighting: Lighting, drafts: bool = True) -> None:
        """If that or the viewpoint is new, a draft comes at once, unless the viewpoint or `drafts` wants none."""
        start, lighting = time.perf_counter(), replace(lighting, locks=[])
        if self._shown == (self.viewpoint, lighting):
            return
        self._view()  # refuses a size that is too large, before anything changes
        self._light.update(lighting)
        self._lighting = lighting
        drafts = drafts and self.viewpoint.drafts
        if drafts:
            self._draft(start)
        self._shown, self.level = (self.viewpoint, lighting), DRAFT
        self._pictures = self._converge(drafts)

    def warm_up(self, lighting: Lighting) -> None:
        """Record the kernels, and measure how large a draft may be."""
        self.look(replace(self.home, size=WARM_UP_SIZE))
        self._light.update(replace(lighting, layers={WORLD: (1.0, 1.0, 1.0)}))
        self._light.light()
        self.update(lighting)
        for samples in (*FILTERED_SAMPLES, SAMPLES):
            self._develop(self._view(self.planes.shape[:0:-1]), samples)
        for _ in range(WARM_UP_DRAFTS):
            self._draft(time.perf_counter())
        self.look(None)
        self._shown, self.level = None, SETTLED

    @property
    def settled(self) -> bool:
        return self.level == SETTLED

    def refine(self) -> bool:
        """Do one short piece of what is left. Returns whether there is news to show."""
        before = self.planes
        next(self._pictures, None)
        return self.planes is not before

    def picture(self) -> np.ndarray:
        """As far as it is refined."""
        return self.planes.permute(1, 2, 0).cpu().numpy().copy()

    @property
    def lighting(self) -> Lighting:
        """The scene's own, as it was in training."""
        return own_lighting([self.info])

    def render(self, lighting: Lighting | None = None) -> np.ndarray:
        """The finished picture: linear, premultiplied RGBA with the top row first. By default under `lighting`."""
        self.update(lighting or self.lighting, drafts=False)
        while not self.settled:
            self.refine()
        return self.picture()

    def shares(self, lighting: Lighting) -> Shares:
        """Each shining lamp and layer alone, with its name. They add up to `render`, but for its noise."""
        alone = [(x.name, Lighting([x])) for x in lighting.lamps if any(x.power)]
        alone += [
            ("World" if name == WORLD else name, Lighting([], {name: color}, world=lighting.world))
            for name, color in lighting.layers.items()
            if any(color) and (name == WORLD or name in self.info.layers)
        ]
        return [(name, self.render(one)) for name, one in alone]

    def save(self, lighting: Lighting, path: Path, with_shares: bool, monitor: Monitor | None = None) -> int:
        """The picture, and on request the shares beside it. Returns how many of those there are."""
        shares = self.shares(lighting) if with_shares else []
        write_pictures(path, self.render(lighting), shares, monitor or Monitor())
        return len(shares)

    def for_solver(self) -> SolverView:
        """What is on show, for the solver."""
        return SolverView(self.info, self.places, self._view(), self._light, self._film)
