"""Objects that stand in the scene but not in the photos, such as a forgotten cube.

A patch of one photo that falls on an object is carried into other photos, once over the object and once over what
lies behind it. A real surface makes them correlate, whatever the exposure. Mirrors, gloss and lamps do not, but they
have an edge in the photos where the mesh has its outline. A false alarm is worse than none, so doubt acquits.
"""

import math
from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import Cameras, Rays
from unbake_kernels.scene.geometry import Geometry

from ..device import to_kernel, to_torch
from ..formats.bundle import NO_TEXTURE, Bundle, Material, listing
from ..photos.loading import DARK, Photos
from ..photos.ray_queries import hits, pixel_rays, unblocked
from ..triangles import Triangles
from .calibration.matches import Pinholes

MOST_VIEWS = 48  # that are looked at, evenly spread, which bounds the time
VIEW_PIXELS = 16_000  # that each is reduced to, so that a camera's error is less than a pixel
RADIUS = 3  # pixels around a patch's centre
LEAST_CONTRAST = 0.04  # the deviation of log brightness, less its slope, below which a patch is plain
PATCHES = 300  # at most, for each object
WITNESSES = 3  # other photos that a patch is carried into
BEST_ANGLE = 0.25  # radians between its two views: enough parallax, and little change of gloss
LEAST_ANGLE = 0.03  # radians, below which a photo is no witness
CLEARANCE = 0.02  # of the way to a camera, that a ray skips so that it clears a scan's own noise
LAYERS = 6  # of an object that a ray passes through, at most
STEP = 1e-3  # of the distance travelled: how far behind a layer the ray goes on
MATCH = 0.7  # the correlation from which two patches show the same
MARGIN = 0.3  # by which one surface must correlate better than the other
DEPTH_STEP = 0.03  # relative: how much farther the next pixel must be for an outline
BESIDE = 4  # pixels from an outline, where the photo is compared with it
EDGE_RATIO = 1.5  # by which one of the two must be the sharper, for a pixel to vote
LEAST_EDGE = 0.05  # in log brightness, likewise
LEAST_PAIRS = 30  # of a patch and a witness, that a verdict needs
LEAST_VOTES = 150  # on an outline, likewise
CLEARLY = 4  # times as many patches must match behind an object as on it
TRUSTED_MATCHES = 0.22  # the share of all other patches that must match, for the cameras to be trusted
CHANCE_MATCHES = 0.1  # the share of patches that match on a wrong surface, as those along an edge do
CHANCE_OUTLINE = 0.55  # the share of the votes that the outline of an absent object may win
CLEAR_OUTLINE = 0.75  # the share that acquits an object which the photos see through, such as a pane
NOTHING = -1  # in place of an object's number


@dataclass(frozen=True)
class Evidence:
    """Counts for each object."""

    compared: Tensor  # pairs of a patch and a witness
    matching: Tensor  # those that match on the object
    in_front: Tensor  # those that match on it clearly better than behind it
    behind: Tensor  # the other way round
    outlined: Tensor  # pixels of its outline where the photo has a sharper edge than beside it
    not_outlined: Tensor  # the other way round

    def contradicted(self) -> Tensor:
        votes = self.outlined + self.not_outlined
        outlined = self.outlined / votes.clamp_min(1)
        seen_through = (self.behind >= LEAST_PAIRS) & (self.behind > CLEARLY * self.in_front)
        seen_through &= (outlined < CLEAR_OUTLINE) | (votes < LEAST_VOTES)
        # Nothing may be behind it. Then the other objects must show that the cameras are not at fault.
        share = self.matching / self.compared.clamp_min(1)
        others = (self.matching.sum() - self.matching) / (self.compared.sum() - self.compared).clamp_min(1)
        unmatched = (self.compared >= LEAST_PAIRS) & (share < CHANCE_MATCHES) & (others > TRUSTED_MATCHES)
        invisible = (votes >= LEAST_VOTES) & (outlined < CHANCE_OUTLINE)
        return seen_through | (unmatched & invisible)


def _reduced(photos: Photos) -> Photos:
    """Only its views, cameras, starts and colours hold. The colour is one channel of log brightness."""
    views, images = [], []
    for index in range(0, len(photos.views), math.ceil(len(photos.views) / MOST_VIEWS)):
        view = photos.views[index]
        shrink = min(math.sqrt(VIEW_PIXELS / math.prod(view.size)), 1)
        width, height = (max(round(side * shrink), 1) for side in view.size)
        image = photos.color[photos.all_of(index)].mean(1).view(1, 1, *view.size[::-1])
        images.append(
            functional.interpolate(image, (height, width), mode="bilinear", antialias=True).flatten()
        )
        views.append(replace(view, size=(width, height)))
    starts = photos.starts.new_tensor(np.cumsum([0, *map(len, images)]))
    color = (torch.cat(images) + DARK * photos.typical).log()
    return replace(photos, views=views, cameras=Cameras.build(views), starts=starts, color=color)


def _rays(origin: Tensor, direction: Tensor, length: Tensor) -> Rays:
    start, way = (mi.Vector3f(*(to_kernel(axis.clone()) for axis in x.T)) for x in (origin, direction))
    return Rays(start, way, to_kernel(length.clone()))


def _detail(patches: Tensor) -> Tensor:
    """(..., pixels) less their best planes, since shading and vignetting would correlate anywhere."""
    steps = torch.arange(-RADIUS, RADIUS + 1.0, device=patches.device)
    plane = functional.normalize(functional.pad(torch.cartesian_prod(steps, steps), (0, 1), value=1), dim=0)
    return patches - patches @ plane @ plane.T


class _Inquiry:
    def __init__(self, photos: Photos, geometry: Geometry, owners: Tensor, count: int) -> None:
        """`owners` has each triangle's object, of which there are `count`."""
        self.photos, self.geometry, self.owners, self.count = _reduced(photos), geometry, owners, count
        self.pinholes = Pinholes.of(self.photos.views, owners.device)

    def evidence(self) -> Evidence:
        outlines, patches, objects = zip(*map(self._look, range(len(self.photos.views))), strict=True)
        every = torch.cat(objects)
        # Evenly from each object's patches, however many it has.
        order = every.argsort(stable=True)
        counts = every.bincount(minlength=self.count)
        rank = torch.arange(len(every), device=every.device) - (counts.cumsum(0) - counts)[every[order]]
        chosen = order[rank % (counts[every[order]] / PATCHES).ceil().long() == 0]
        return Evidence(
            *self._compare(torch.cat(patches)[chosen], every[chosen]), *torch.stack(outlines).sum(0)
        )

    def _look(self, view: int) -> tuple[Tensor, Tensor, Tensor]:
        """The votes on outlines, the pixels of the patches that have detail and lie on one object, and that object."""
        pixels = self.photos.all_of(view).view(self.photos.views[view].size[::-1])
        if min(pixels.shape) <= 2 * (BESIDE + 2):
            none = pixels.new_zeros(0)
            return pixels.new_zeros(2, self.count), none.view(0, (2 * RADIUS + 1) ** 2), none
        found = hits(self.geometry, pixel_rays(self.photos, pixels.flatten(), 1, None))
        objects = torch.where(found.valid, self.owners[found.triangle * found.valid], NOTHING).view_as(pixels)
        depth = torch.where(found.valid, found.distance, math.inf).view_as(pixels)
        layers = self.photos.color[pixels], objects, depth
        votes = self._outlines(*layers) + self._outlines(*(layer.T for layer in layers))

        def windows(image: Tensor) -> Tensor:
            """With a rim of one pixel, over which the object's own outline may be spread."""
            return image.unfold(0, 2 * RADIUS + 3, RADIUS).unfold(1, 2 * RADIUS + 3, RADIUS).flatten(0, 1)

        under, patches = windows(objects).flatten(1), windows(pixels)[:, 1:-1, 1:-1].flatten(1)
        kept = (under == under[:, :1]).all(1) & (under[:, 0] != NOTHING)
        kept &= _detail(self.photos.color[patches]).std(1) > LEAST_CONTRAST
        return votes, patches[kept], under[kept, 0]

    def _outlines(self, image: Tensor, objects: Tensor, depth: Tensor) -> Tensor:
        """(2, objects): the votes for and against, of the outlines that cross the rows."""
        step = functional.max_pool1d(image.diff().abs(), 3, 1, 1)
        near, far = depth[:, :-1].minimum(depth[:, 1:]), depth[:, :-1].maximum(depth[:, 1:])
        front = torch.where(depth[:, :-1] < depth[:, 1:], objects[:, :-1], objects[:, 1:])
        outline = (objects.diff() != 0) & (far > near * (1 + DEPTH_STEP))
        votes = front.new_zeros(2, self.count)
        inner = slice(BESIDE, -BESIDE)
        for beside in (step[:, : -2 * BESIDE], step[:, 2 * BESIDE :]):
            for row, (sharper, other) in enumerate([(step[:, inner], beside), (beside, step[:, inner])]):
                wins = outline[:, inner] & (sharper > EDGE_RATIO * other + LEAST_EDGE)
                votes[row] += front[:, inner][wins].bincount(minlength=self.count)
        return votes

    def _surfaces(self, patches: Tensor, objects: Tensor) -> tuple[Tensor, Tensor]:
        """(patches, pixels, 3) points on their objects, and behind them; NaN where too little is behind."""
        rays = pixel_rays(self.photos, patches.flatten(), 1, None)
        origin, direction, length = to_torch(rays.origin).T, to_torch(rays.direction).T, to_torch(rays.length)
        own = objects.repeat_interleave(patches.shape[1])
        front = hits(self.geometry, rays).distance
        travelled, back = front.clone(), torch.full_like(front, math.nan)
        active = torch.arange(len(own), device=own.device)
        for _ in range(LAYERS):
            if not len(active):
                break
            start = travelled[active] * (1 + STEP)
            way = direction[active]
            found = hits(self.geometry, _rays(origin[active] + start[:, None] * way, way, length[active]))
            travelled[active] = start + found.distance
            inside = found.valid & (self.owners[found.triangle * found.valid] == own[active])
            back[active] = torch.where(found.valid & ~inside, travelled[active], math.nan)
            active = active[inside]
        back = back.view_as(patches)
        back = torch.where(back.isnan(), back.nanmean(1, keepdim=True), back).flatten()  # beside a silhouette
        on, behind = ((origin + x[:, None] * direction).view(*patches.shape, 3) for x in (front, back))
        return on, behind

    def _witnesses(self, views: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of a point's index and another view that sees it."""
        local = self.pinholes.local(points[:, None])
        eye = self.pinholes.to_eye(points[:, None], local)
        way = functional.normalize(eye, dim=2)
        own = way[torch.arange(len(views), device=views.device), views]
        angle = (way * own[:, None]).sum(2).clamp(-1, 1).acos()
        possible = _in_frame(self.pinholes, local) & (angle > LEAST_ANGLE)
        cost = torch.where(possible, (angle / BEST_ANGLE).log().abs(), math.inf)
        cost, best = cost.topk(min(WITNESSES, cost.shape[1]), largest=False)
        index, rank = cost.isfinite().nonzero().T
        witness = best[index, rank]
        offset = eye[index, witness]
        free = unblocked(self.geometry, points[index] + CLEARANCE * offset, (1 - CLEARANCE) * offset)
        return index[free], witness[free]

    def _correlation(self, detail: Tensor, points: Tensor, witness: Tensor) -> Tensor:
        """Of each patch with what its witness shows at those points; NaN if they are out of its frame."""
        pinholes = self.pinholes[witness[:, None]]
        local = pinholes.local(points)
        inside = _in_frame(pinholes, local).all(1)
        at = torch.where(inside[:, None, None], pinholes.project(local), 0)
        (x, y), (right, down) = at.long().unbind(2), at.frac().unbind(2)
        width = pinholes.size[..., 0].long()
        first, color = self.photos.starts[witness, None] + y * width + x, self.photos.color
        upper, lower = (torch.lerp(color[row], color[row + 1], right) for row in (first, first + width))
        seen = _detail(torch.lerp(upper, lower, down))
        return torch.where(inside, functional.cosine_similarity(detail, seen), math.nan)

    def _compare(self, patches: Tensor, objects: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The first four counts of `Evidence`."""
        if not len(patches):
            none = objects.new_zeros(self.count)
            return none, none, none, none
        surfaces, middle = self._surfaces(patches, objects), patches.shape[1] // 2
        index, witness = self._witnesses(
            self.photos.locate(patches[:, middle].contiguous())[0], surfaces[0][:, middle]
        )
        detail = _detail(self.photos.color[patches[index]])
        on, behind = (self._correlation(detail, points[index], witness) for points in surfaces)

        def count(which: Tensor) -> Tensor:
            return objects[index][which].bincount(minlength=self.count)

        in_front = (on > MATCH) & ~(behind > on - MARGIN)
        seen_through = (behind > MATCH) & (behind > on + MARGIN)
        return count(on.isfinite()), count(on > MATCH), count(in_front), count(seen_through)


def _in_frame(pinholes: Pinholes, local: Tensor) -> Tensor:
    at = pinholes.project(local)
    return (-local[..., 2] > pinholes.near[..., 0]) & ((at >= 0) & (at < pinholes.size - 1)).all(-1)


def gather_evidence(
    bundle: Bundle, triangles: Triangles, geometry: Geometry, photos: Photos
) -> tuple[list[str], Evidence]:
    """The objects' names, and what the photos say of each."""
    names, numbers = np.unique([instance.owner for instance in bundle.instances], return_inverse=True)
    owners = photos.starts.new_tensor(numbers[triangles.instances])
    return names.tolist(), _Inquiry(photos, geometry, owners, len(names)).evidence()


def _lets_see_other_things(material: Material) -> bool:
    cut_out = material.alpha.texture != NO_TEXTURE or material.alpha.constant[0] < 1
    cut_out |= bool(material.graph and material.graph.lets_rays_pass())
    return cut_out or material.is_mirror_or_glass()


def contradictions(bundle: Bundle, triangles: Triangles, geometry: Geometry, photos: Photos) -> list[str]:
    """A warning that names the objects which the photos do not show, if there are any."""
    if len({instance.owner for instance in bundle.instances}) < 2 or len(photos.views) < 2:
        return []  # nothing to hold it against
    names, evidence = gather_evidence(bundle, triangles, geometry, photos)
    absent = {name for name, found in zip(names, evidence.contradicted().tolist(), strict=True) if found}
    excused = np.array([_lets_see_other_things(material) for material in bundle.materials])[
        triangles.materials
    ]
    absent -= {bundle.instances[index].owner for index in np.unique(triangles.instances[excused])}
    if not absent:
        return []
    it, its = ("it", "its") if len(absent) == 1 else ("them", "their")
    return [
        f"The photos do not show {listing(sorted(absent))} where the scene has {it}. That spoils the textures "
        f"behind and around. Delete {it}, correct {its} place or disable {it} in renders, and recover again."
    ]
