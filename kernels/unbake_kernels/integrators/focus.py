"""How far out of focus a depth is, as a level on a ladder of blurs that a proxy applies to its pinhole view."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, Vec3
from ..scene.camera import LEAST_FOCUS, View

GROWTH = 0.22  # the ladder's radii begin a pixel apart, and end up growing by this share. Stored proxies depend on it.
TOP_LEVEL = 22  # a radius of 287 pixels; levels in front of the focus are negative
NEAREST = 1e-6  # scene units: the least depth


def radius_of(level: int | np.ndarray) -> np.ndarray:
    """In pixels, with the level's sign."""
    return np.sinh(GROWTH * np.asarray(level)) / GROWTH


def blur_terms(view: View) -> np.ndarray:
    """The signed radius of the circle of confusion, in pixels, is their product with (1, 1 / depth, depth)."""
    focus = max(view.aperture.focus, LEAST_FOCUS)
    terms = (-1, 0, 1 / focus) if view.orthographic else (1 / focus, -1, 0)
    return np.multiply(terms, view.aperture.radius / view.pixel_width)


@dataclass
class Focus:
    eye: Vec3
    forward: Vec3
    terms: Vec3  # of `blur_terms`

    @staticmethod
    def of(view: View) -> Focus:
        _, _, back, eye = view.world_from_camera[:3].T
        return Focus(*(dr.opaque(mi.Vector3f, x.tolist()) for x in (eye, -back, blur_terms(view))))

    def depth(self, point: Vec3) -> Float:
        return dr.dot(point - self.eye, self.forward)

    def level(self, depth: Float) -> Float:
        """Between two levels, the share of each is such that their mix has the true blur's variance."""
        depth = dr.maximum(depth, NEAREST)
        blur = self.terms.x + self.terms.y / depth + self.terms.z * depth
        radius = dr.minimum(dr.abs(blur), float(radius_of(TOP_LEVEL)))
        below = dr.minimum(dr.floor(dr.asinh(radius * GROWTH) / GROWTH), TOP_LEVEL - 1)
        inner, outer = (dr.square(dr.sinh(GROWTH * (below + step)) / GROWTH) for step in (0, 1))
        return dr.mulsign(below + dr.clip((dr.square(radius) - inner) / (outer - inner), 0, 1), blur)
