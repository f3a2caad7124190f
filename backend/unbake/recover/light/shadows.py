"""Finding a sun or a small lamp by its shadows.

Such a light has no surface for the cache to live on, and is too small for the world's texels, so gradient
descent would paint its shadows into the textures. But where its shadow's edge runs between two nearby pixels
of one plane, the lit one is the brighter, whatever the texture. Lights are tried all around for that agreement.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from unbake_kernels.core.arrays import FAR, Float, UInt, row, unit, upload, xyz
from unbake_kernels.core.frozen import freeze
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import Geometry, occluded

from ...formats.bundle import Lamp
from ...formats.lights import placement
from ...photos.loading import DARK, Photos
from ...photos.ray_queries import SceneStatistics, hits, pixel_rays
from ..config.shadows import ShadowConfig

OFFSPRING = 64  # lights in one generation, and in one launch of the kernel
# A light is four numbers, in homogeneous coordinates.
PLACE = slice(0, 3)  # its position, or the direction of a sun
IS_POINT = 3  # 1, or 0 for a sun

OVERDRAW = 3  # times as many pairs are drawn as are wanted, since many do not lie on one plane
LEAST_GAP = 2  # pixels, within a pair
NEAR = 2.5  # times the least share of the width: closer pairs show whether an edge is sharp
MOST_STEP_OFF_PLANE = 0.15  # the sine of the angle by which the second pixel may lie off the first's plane
SAME_FACING = 0.95  # the least cosine between their normals
LIFT = 1e-3  # scene sizes above the surface, where shadow rays start
LEAST_COSINE = 0.15  # of the light on a pair; a grazing one says nothing

LEAST_WAY = 0.1  # random lamps lie at least this far from a surface towards another, or towards a camera ...
LEAST_SCATTER = 0.1  # ... and then this many scene sizes aside, plus the share of rays that escape
SCREENING_STRIDE = 3  # the random lights are tried on one pair in so many
FEWEST_PARENTS = 2  # of a generation ...
PARENTS_A_RADIAN = 60  # ... and more while its spread is wide
LEAST_REACH = 0.3  # scene sizes: a lamp nearer to the centre is scattered as if it were this far
NUDGES = 16  # moved copies of the best light, whose median score is held against its own
PAIRS_AN_EDGE = 10  # times `least_edges` must be left, to seek one more light

GLOWING = 20  # times the typical radiance: a brighter pixel shows a lamp
GLOWING_POINTS = 4096  # the most of those that are placed on the mesh
LEAST_CHANNEL = 0.1  # of a found light's strongest, so that each can still be scaled
SUN_ANGLE = 0.01  # radians: the diameter of a found sun, which is about the real one's


@dataclass(frozen=True)
class _Pairs:
    position: np.ndarray  # (pairs, 2, 3), lifted off the surface
    normal: np.ndarray  # (pairs, 3)
    color: np.ndarray  # (pairs, 2, 3)
    step: np.ndarray  # (pairs,): the logarithm of the first's brightness over the second's
    near: np.ndarray  # (pairs,)

    def subset(self, chosen: np.ndarray | slice) -> "_Pairs":
        return _Pairs(*(values[chosen] for values in vars(self).values()))


def _draw_pairs(
    photos: Photos,
    geometry: Geometry,
    count: int,
    extent: float,
    random: np.random.Generator,
    config: ShadowConfig,
) -> _Pairs:
    first = photos.draw(OVERDRAW * count, torch.Generator().manual_seed(3))
    view, index = (x.cpu().numpy() for x in photos.locate(first))
    width, height = np.array([v.size for v in photos.views])[view].T
    share = config.gaps[0] * (config.gaps[1] / config.gaps[0]) ** random.random(len(view))
    angle = random.uniform(0, 2 * np.pi, len(view))
    gap = np.maximum(share * width, LEAST_GAP)
    x = np.clip(np.round(index % width + gap * np.cos(angle)), 0, width - 1)
    y = np.clip(np.round(index // width + gap * np.sin(angle)), 0, height - 1)
    pixels = torch.stack([first, first + first.new_tensor(y * width + x - index)], 1).flatten()
    found = hits(geometry, pixel_rays(photos, pixels, 1, 3))
    valid, position, normal, color = (
        t.cpu().numpy().reshape(len(view), 2, -1)
        for t in (
            found.valid & torch.isin(pixels, photos.usable),
            found.position,
            found.normal,
            photos.color[pixels],
        )
    )
    apart = position[:, 1] - position[:, 0]
    level = np.abs((apart * normal[:, 0]).sum(1)) < MOST_STEP_OFF_PLANE * np.linalg.norm(apart, axis=1)
    kept = np.flatnonzero(valid.all((1, 2)) & level & (normal.prod(1).sum(1) > SAME_FACING))
    step = -np.diff(np.log(color.mean(2) + DARK * photos.typical))[:, 0]
    pairs = _Pairs(
        position + normal * (LIFT * extent), normal[:, 0], color, step, share < NEAR * config.gaps[0]
    )
    return pairs.subset(np.sort(random.permutation(kept)[:count]))


@freeze(warn_after=100)
def _lit(geometry: Geometry, points: Float, normals: Float, lights: Float, lane: UInt, count: UInt) -> Float:
    light = row(lights, lane // count)
    origin = xyz(row(points, lane % count))
    normal = xyz(row(normals, lane % count // 2))
    offset = xyz(light) - origin * light.w
    faces = dr.dot(unit(offset), normal) > LEAST_COSINE
    rays = Rays(origin, unit(offset), dr.select(light.w > 0, dr.norm(offset), FAR))
    return dr.select(
        faces, dr.select(occluded(geometry.caster, rays, faces, coherent=True), mi.Float(-1), 1), 0
    )


def _edges(geometry: Geometry, pairs: _Pairs, lights: np.ndarray) -> np.ndarray:
    """(lights, pairs): 1 or -1 where only the first or only the second is lit."""
    points, normals = (upload(np.insert(a, 3, 0, -1)) for a in (pairs.position, pairs.normal))
    count = 2 * len(pairs.step)
    found = []
    for some in np.array_split(lights, -(-len(lights) // OFFSPRING)):
        lane = dr.arange(mi.UInt32, len(some) * count) + dr.opaque(mi.UInt32, 0)
        lit = (
            _lit(geometry, points, normals, upload(some), lane, dr.opaque(mi.UInt32, count))
            .numpy()
            .reshape(len(some), -1, 2)
        )
        found.append((lit[..., 0] * (lit[..., 0] * lit[..., 1] < 0)).astype(np.int8))
    return np.concatenate(found)


def _scores(geometry: Geometry, pairs: _Pairs, lights: np.ndarray, config: ShadowConfig) -> np.ndarray:
    edges = _edges(geometry, pairs, lights).astype(np.float32)
    return edges @ pairs.step.clip(-config.most_step, config.most_step) - config.expected_step * np.abs(
        edges
    ).sum(1)


def _scattered(
    parents: np.ndarray, spread: float, centre: np.ndarray, extent: float, random: np.random.Generator
) -> np.ndarray:
    """Lights near these, by about `spread` radians as the scene sees them."""
    lights = parents[random.integers(len(parents), size=OFFSPRING)].copy()
    reach = np.where(
        lights[:, IS_POINT, None] > 0,
        np.maximum(np.linalg.norm(lights[:, PLACE] - centre, axis=1, keepdims=True), LEAST_REACH * extent),
        1,
    )
    lights[:, PLACE] += random.normal(size=(OFFSPRING, 3)) * spread * reach
    lights[:, PLACE] /= np.where(
        lights[:, IS_POINT, None] > 0, 1, np.linalg.norm(lights[:, PLACE], axis=1, keepdims=True)
    )
    return lights


def _best_light(
    geometry: Geometry,
    pairs: _Pairs,
    lights: np.ndarray,
    extent: float,
    random: np.random.Generator,
    config: ShadowConfig,
) -> tuple[float, np.ndarray]:
    """The best of an evolution from these, with a score of 0 unless its shadows are sharp and distinct."""
    centre = np.median(pairs.position[:, 0], axis=0)
    lights = lights[
        np.argsort(-_scores(geometry, pairs.subset(slice(None, None, SCREENING_STRIDE)), lights, config))[
            :OFFSPRING
        ]
    ]
    scores = _scores(geometry, pairs, lights, config)
    for spread in np.geomspace(config.first_spread, config.last_spread, config.rounds):
        best = np.argsort(-scores)[: FEWEST_PARENTS + int(PARENTS_A_RADIAN * spread)]
        young = _scattered(lights[best], spread, centre, extent, random)
        lights = np.r_[lights[best], young]
        scores = np.r_[scores[best], _scores(geometry, pairs, young, config)]
    light = lights[np.argmax(scores)]
    score = float(scores.max())
    edges = _edges(geometry, pairs, light[None])[0]
    steps = (edges * pairs.step)[(edges != 0) & pairs.near]
    moved = np.median(
        _scores(
            geometry, pairs, _scattered(light[None], config.nudge, centre, extent, random)[:NUDGES], config
        )
    )
    sharp = len(steps) >= config.least_edges and np.percentile(steps, 25) > config.least_step
    return score * (sharp and moved < score / 2), light


def _lamp(light: np.ndarray, pairs: _Pairs, edges: np.ndarray) -> Lamp:
    """As strong as a middle grey would need for these edges."""
    on = pairs.subset(edges != 0)
    flips = edges[edges != 0, None]
    offset = light[PLACE] - on.position[:, 0] * light[IS_POINT]
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    facing = (
        (offset * on.normal).sum(1, keepdims=True)
        / distance
        / (4 * np.pi * distance**2 if light[IS_POINT] else 1)
    )
    power = np.median((on.color[:, 0] - on.color[:, 1]) * flips * 2 * np.pi / facing, axis=0)
    power = tuple(np.maximum(power, LEAST_CHANNEL * np.abs(power).max()).tolist())
    if light[IS_POINT]:
        return Lamp("Found Lamp", "POINT", placement(light[PLACE]), power, reflected=False)
    turn = Rotation.align_vectors(light[PLACE], (0, 0, 1))[0].as_matrix()
    return Lamp("Found Sun", "SUN", placement((0, 0, 0), turn), power, angle=SUN_ANGLE, reflected=False)


def _glowing_points(photos: Photos, geometry: Geometry) -> np.ndarray:
    """Where the photos show something bright enough to be a lamp, which the cache will hold."""
    bright = photos.usable[
        (photos.color[photos.usable].mean(1) > GLOWING * photos.typical)
        | photos.clipped[photos.usable].all(1)
    ]
    if len(bright) < 2:
        return np.zeros((0, 3))
    found = hits(
        geometry, pixel_rays(photos, bright[:: len(bright) // GLOWING_POINTS + 1].contiguous(), 1, 4)
    )
    return found.position[found.valid].cpu().numpy()


def find_lamps(
    photos: Photos,
    geometry: Geometry,
    statistics: SceneStatistics,
    count: int,
    seed: int,
    config: ShadowConfig,
) -> list[Lamp]:
    """From `count` pairs of pixels. Their power is only a first guess."""
    random = np.random.default_rng(seed)
    extent = statistics.extent
    lamps = list[Lamp]()
    pairs = _draw_pairs(photos, geometry, count, extent, random, config)
    glowing = _glowing_points(photos, geometry)
    eyes = np.array([view.world_from_camera[:3, 3] for view in photos.views])
    first = 0.0
    while len(lamps) < config.most_lamps and len(pairs.step) > PAIRS_AN_EDGE * config.least_edges:
        directions = random.normal(size=(config.tries, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        ends = random.choice(pairs.position[:, 0], (2, config.tries))
        ends[1, ::2] = random.choice(eyes, len(ends[1, ::2]))
        places = (
            ends[0]
            + (ends[1] - ends[0]) * random.uniform(LEAST_WAY, 1, (config.tries, 1))
            + directions * (LEAST_SCATTER + statistics.openness) * extent
        )
        score, light = _best_light(geometry, pairs, np.insert(places, IS_POINT, 1, 1), extent, random, config)
        if (np.linalg.norm(glowing - light[PLACE], axis=1) < config.clearance * extent).any():
            score = 0
        if statistics.openness > config.least_openness:
            sun = _best_light(geometry, pairs, np.insert(directions, IS_POINT, 0, 1), extent, random, config)
            score, light = sun if config.sun_preference * sun[0] > score else (score, light)
        first = first or score
        if (
            score <= config.least_share * first
        ):  # a light that is slightly off leaves a fringe of edges unexplained
            break
        edges = _edges(geometry, pairs, light[None])[0]
        lamps.append(_lamp(light, pairs, edges))
        pairs = pairs.subset(edges == 0)
    return lamps
