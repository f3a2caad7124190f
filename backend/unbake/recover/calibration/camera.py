"""The radiometric camera model, fitted to the cells that several photos show.

    stored value = response(saturate(exposure * white balance * vignetting * radiance))

Exposure and white balance belong to a photo, and the rest to a camera. The photos alone leave an exponent open:
squaring all radiance, gains and vignetting fits them as well. EXIF's exposures fix it, and otherwise the prior
that the response is sRGB's on average. A part of the model is used only if it makes the photos agree clearly better.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unbake_kernels.scene.geometry import Geometry

from ...device import to_torch
from ...formats.bundle import LUMA
from ...photos.loading import DARK, Photos
from ...photos.ray_queries import hits, pixel_rays
from ..cells import Cells, mean_by, sum_by
from ..config.camera import CameraConfig
from ..sightings import observe_cells

# Tried in this order. Gains come first, since the others hardly show while exposures differ.
PARTS = (("exposure", "balance"), ("vignetting",), ("response", "saturation"))
GAMMA = 2.2  # the response's knots are even in linear ** (1 / GAMMA), which is near the stored value
LEAST_SLOPE = 0.1  # logarithmic, of a response: errors are divided by it
DARK_SHARE = 0.2  # of the level below which a pixel's error is no longer relative; a sighting is quieter
ROUNDING = 0.02  # a disagreement: less than this is rounding
STEP_UNITS = {"vignetting": 3, "response": 3, "saturation": 5}  # of L-BFGS, where a photo's exposure has 1
TOLERANCE = 1e-6  # the change of the loss at which L-BFGS stops
HISTORY = 30  # steps that it remembers


@dataclass(frozen=True)
class Calibration:
    """All are logarithms, so zeros change nothing."""

    exposure: Tensor  # (photos,)
    balance: Tensor  # (photos, 3)
    vignetting: Tensor  # (cameras, 2): of the squared radius and of its square
    response: Tensor  # (cameras, knots): its departure from the file's own encoding
    saturation: Tensor  # (cameras,)

    def used(self) -> tuple[str, ...]:
        return tuple(name for name, value in vars(self).items() if value.any())

    def gain(self, view: Tensor, camera: Tensor, radius2: Tensor) -> Tensor:
        falloff = self.vignetting.index_select(0, camera) * torch.stack([radius2, radius2.square()], 1)
        balance = self.balance - self.balance.mean(1, keepdim=True)
        return ((self.exposure[:, None] + balance).index_select(0, view) + falloff.sum(1, keepdim=True)).exp()

    def linearised(self, color: Tensor, camera: Tensor) -> tuple[Tensor, Tensor]:
        """The colour before the response, and the logarithmic slope of that by the colour as it was read."""
        spans = self.response.shape[1] - 1
        at = color.clamp(0, 1) ** (1 / GAMMA) * spans
        low = at.floor().clamp_max(spans - 1)
        knot = (low.long() + camera[:, None] * (spans + 1)).flatten()
        before, after = (self.response.flatten().index_select(0, knot + i).view_as(at) for i in (0, 1))
        return color * before.lerp(after, at - low).exp(), (1 + (after - before) * at / GAMMA).clamp_min(
            LEAST_SLOPE
        )

    def saturated(self, color: Tensor, camera: Tensor, power: float) -> Tensor:
        grey = color @ color.new_tensor(LUMA)[:, None]
        return grey + (color - grey) * (power * self.saturation).exp().index_select(0, camera)[:, None]


class CameraModel:
    def __init__(self, photos: Photos, cells: Cells, config: CameraConfig, wanted: bool = True) -> None:
        """`photos` are as they were read. Unless it is `wanted`, the model leaves them so."""
        self.wanted = wanted
        self.photos = photos
        self.cells = cells
        self.config = config
        kinds = [(shot.camera, stored) for shot, stored in zip(photos.shots, photos.encoded, strict=True)]
        distinct = sorted(set(kinds))
        like = photos.color
        self.camera = torch.tensor([distinct.index(kind) for kind in kinds], device=like.device)
        lit = photos.lightings
        # Photos under different skies say nothing of each other's exposure.
        self.sky = self.camera.new_tensor(lit.sky[lit.state]) if lit else torch.zeros_like(self.camera)
        self.encoded = like.new_tensor([stored for _, stored in distinct])
        self.exif = like.new_tensor(
            [np.nan if shot.exposure is None else shot.exposure for shot in photos.shots]
        )
        shapes = (
            (len(kinds),),
            (len(kinds), 3),
            (len(distinct), 2),
            (len(distinct), config.knots),
            (len(distinct),),
        )
        self.calibration = Calibration(*(like.new_zeros(shape) for shape in shapes))
        self.radius2 = _squared_radii(photos)
        self._read = observe_cells(cells, photos)
        self._radius2 = (
            sum_by(cells.sighting, self.radius2[cells.pixels], len(cells.cell)) / cells.sighted.count
        )

    def corrected(self) -> Photos:
        """The photos as one linear camera without vignetting would have taken them."""
        photos = self.photos
        if not self.calibration.used():
            return photos
        each = zip(photos.split(photos.color), itertools.count(), photos.split(self.radius2))
        return photos.recoloured(torch.cat(list(itertools.starmap(self.undone, each))))

    def undone(self, color: Tensor, photo: int, radius2: Tensor) -> Tensor:
        """Likewise, (n, 3) colours of one photo."""
        model = self.calibration
        view = self.camera.new_full((len(color),), photo)
        linear = model.saturated(model.linearised(color, self.camera[view])[0], self.camera[view], -1)
        return linear.clamp_min(0) / model.gain(view, self.camera[view], radius2)

    def match_held_out(self, geometry: Geometry, by_state: Tensor | None = None) -> None:
        """A held-out photo is in no cell, so its exposure and balance come from what the others show there.

        Where the light changes, they come from the cells' (states, cells, 3) radiance instead.
        """
        if "exposure" not in self.calibration.used():
            return
        photos = self.corrected()
        exposure = self.calibration.exposure
        balance = self.calibration.balance
        observed = observe_cells(self.cells, photos)
        exposure = exposure.clone()
        balance = balance.clone()
        known = (observed.pixels > 0) & (observed.cell_clipped.amax(1) == 0)
        for view in (view for view in photos.held_out if len(photos.usable_in(view))):
            pixels = photos.draw(
                self.config.sightings, torch.Generator().manual_seed(0), photos.usable_in(view)
            )
            rays = pixel_rays(photos, pixels, 1, None)
            hit = hits(geometry, rays)
            cell = self.cells.find(geometry, hit.triangle.int(), hit.barycentric, to_torch(rays.direction).T)
            kept = hit.valid & known[cell] & ~photos.clipped[pixels].any(1)
            if kept.any():
                color = photos.color[pixels[kept]] / photos.typical
                radiance = observed.radiance
                if by_state is not None and photos.lightings:
                    radiance = by_state[photos.lightings.state[view]] / photos.typical
                gain = ((color + 1e-4) / (radiance[cell[kept]] + 1e-4)).log().median(0).values
                exposure[view] += gain.mean()
                balance[view] += gain
        self.calibration = replace(self.calibration, exposure=exposure, balance=balance)

    def fit(self, sightings: Tensor | None = None, gloss: Tensor | None = None) -> None:
        """`gloss` is (n, 3): how much brighter than its cell's mean each of these sightings should be."""
        cells = self.cells
        config = self.config
        sightings = (
            torch.arange(len(cells.cell), device=cells.cell.device) if sightings is None else sightings
        )
        if gloss is None and self.photos.lightings and self.photos.lightings.by_photo:
            return self._follow_exif()
        gloss = self.photos.color.new_ones(len(sightings), 3) if gloss is None else gloss
        cell = self.place_of(sightings)
        stride = max(round(len(sightings) / config.sightings), 1)
        kept = (cells.cell[sightings] % stride == 0) & (
            self._read.clipped[sightings].amax(1) < config.most_clipped
        )
        kept &= cell[kept].bincount(minlength=len(cells) * (int(self.sky.max()) + 1))[cell] > 1
        if not self.wanted or kept.sum() < config.least_sightings * len(self.camera):
            return
        problem = _Agreement(self, sightings[kept], gloss[kept])
        if not self.calibration.used() and self.exif.isfinite().all():
            start = replace(self.calibration, exposure=self._centred(self.exif))
        else:
            start = self.calibration
        best = Calibration(*map(torch.zeros_like, vars(start).values()))
        free: tuple[str, ...] = ()
        least_gains = config.least_exposure_gain, config.least_vignetting_gain, config.least_response_gain
        for part, least in zip(PARTS[: 2 + bool(self.encoded.any())], least_gains, strict=False):
            if "response" in part and not free:  # it shows only where one place is exposed differently
                break
            first = replace(best, **{name: getattr(start, name) for name in part})
            tried = problem.minimise(first, free + part)
            if problem.disagreement(tried) < (1 - least) * problem.disagreement(best):
                best = tried
                free = free + part
        self.calibration = replace(
            best, exposure=self._centred(best.exposure), balance=self._centred(best.balance)
        )

    def place_of(self, sightings: Tensor) -> Tensor:
        """A number for each cell under each sky."""
        return self.cells.cell[sightings] + len(self.cells) * self.sky[self.cells.view[sightings]]

    def _centred(self, values: Tensor) -> Tensor:
        """For each photo, less the median under its sky."""
        medians = [values[self.sky == sky].median(0).values for sky in range(int(self.sky.max()) + 1)]
        return values - torch.stack(medians)[self.sky]

    def _follow_exif(self) -> None:
        """Until the light is known, photos that each have their own cannot be compared."""
        if self.wanted and self.exif.isfinite().all():
            self.calibration = replace(self.calibration, exposure=self._centred(self.exif))


class _Agreement:
    """How far the sightings of each cell differ, in stored values: no model can shrink those to flatter itself."""

    def __init__(self, model: CameraModel, sightings: Tensor, gloss: Tensor) -> None:
        self.model = model
        self.config = model.config
        cells, self.cell = model.place_of(sightings).unique(return_inverse=True)
        self.count = len(cells)
        self.view = model.cells.view[sightings]
        self.camera = model.camera[self.view]
        self.radius2 = model._radius2[sightings]
        self.color = model._read.color[sightings].clamp_min(1e-4) * model.photos.typical
        # Gloss comes off the stored values, where a steeper response cannot hide the noise in its estimate.
        self.color = self.color / gloss ** (1 / model.calibration.linearised(self.color, self.camera)[1])
        self.dark = DARK_SHARE * DARK * model.photos.typical
        stored = (self.color + self.dark) ** (1 / GAMMA) / GAMMA  # its change for a relative change of 1
        quantised = (self.config.noise / stored).square() * model.encoded[self.camera, None]
        self.weight = 1 / (quantised + self.config.gloss_noise**2 + model._read.variance[sightings, None])

    def _errors(self, c: Calibration) -> Tensor:
        linear, slope = c.linearised(self.color, self.camera)
        gain = c.gain(self.view, self.camera, self.radius2)
        dark = self.dark * linear / self.color
        weight = self.weight / slope.detach().square() * (gain / (linear + dark)).detach()
        radiance = mean_by(self.cell, c.saturated(linear, self.camera, -1) / gain, weight, self.count)
        expected = c.saturated(radiance.index_select(0, self.cell) * gain, self.camera, 1)
        error = ((expected.clamp_min(0) + dark) / (linear + dark)).log() / slope
        return (error.square() * self.weight).mean(1).log1p()

    def disagreement(self, c: Calibration) -> float:
        return float(self._errors(c).mean()) + ROUNDING

    def _prior(self, c: Calibration) -> Tensor:
        config = self.config
        exif = self.model.exif
        known = exif.isfinite().float()[:, None]
        offset = (c.exposure - exif.nan_to_num())[:, None]
        series = self.model.camera + len(c.saturation) * self.model.sky
        offset = (offset - mean_by(series, offset, known, int(series.max()) + 1)[series]) * known
        terms = (
            (c.exposure, config.gain_spread),
            (c.balance, config.balance_spread),
            (c.vignetting, config.vignetting_spread),
            (c.response.diff(), config.slope_spread),
            (c.response.diff(n=2), config.bend_spread),
            (c.response[:, config.knots // 2], config.bend_spread),  # the exposures set the level
            (c.saturation, config.saturation_spread),
        )
        # A phone may brighten a photo after the shutter, so EXIF can be outvoted.
        exposures = (offset / config.exif_spread).square().log1p().sum()
        return exposures + sum((value / spread).square().sum() for value, spread in terms) / 2

    def minimise(self, start: Calibration, free: Sequence[str]) -> Calibration:
        # A camera's unknowns meet the sightings of all its photos, so they take smaller steps.
        shared = (len(start.saturation) / len(start.exposure)) ** 0.5
        units = {name: unit * shared for name, unit in STEP_UNITS.items()}
        steps = {name: torch.zeros_like(getattr(start, name)).requires_grad_() for name in free}

        most = self.config.most_saturation

        def current() -> Calibration:
            c = replace(start, **{k: getattr(start, k) + step * units.get(k, 1) for k, step in steps.items()})
            return replace(
                c,
                response=c.response * self.model.encoded[:, None],
                saturation=(c.saturation / most).tanh() * most * self.model.encoded,
            )

        def loss() -> Tensor:
            optimizer.zero_grad()
            c = current()
            total = (self._errors(c).sum() + self._prior(c) / self.config.independence) / len(self.cell)
            total.backward()
            return total

        optimizer = torch.optim.LBFGS(
            steps.values(),
            max_iter=self.config.iterations,
            tolerance_change=TOLERANCE,
            history_size=HISTORY,
            line_search_fn="strong_wolfe",
        )
        with torch.enable_grad():
            optimizer.step(loss)
        with torch.no_grad():
            found = current()
        return found if all(x.isfinite().all() for x in vars(found).values()) else start


def _squared_radii(photos: Photos) -> Tensor:
    """(pixels,): from the lens's axis, where 1 is the farthest corner of any photo."""
    radii = []
    for view in photos.views:
        left, bottom, width, height = view.window
        like = photos.color
        x, y = ((torch.arange(n, device=like.device) + 0.5) / n for n in view.size)
        squares = (left + x * width).square() + (bottom + height - y * height).square()[:, None]
        radii.append(squares.flatten() * (not view.orthographic))
    return torch.cat(radii) / max(max(float(r.max()) for r in radii), 1e-9)
