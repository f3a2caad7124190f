"""Lenses. A ray is (x, y) = (right, down) over depth; the top left pixel's centre is at (0.5, 0.5)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

Size = tuple[int, int]  # width, height
Projection = Literal["perspective", "fisheye", "fov", "division", "unified"]
FULL_FRAME = 36  # millimetres: the longer side of that sensor
SHAPE_SLACK = 0.002  # the relative difference between two aspects that always passes


def _series(coefficients: tuple[float, ...], r2: np.ndarray) -> np.ndarray:
    """c0 r^2 + c1 r^4 + ..."""
    total = np.zeros_like(r2)
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * r2
    return total


@dataclass(frozen=True)
class Distortion:
    """A projection and then Brown's polynomials, which between them hold every format's models."""

    projection: Projection = "perspective"
    shape: tuple[float, ...] = ()  # of the projection: fov's omega, division's k, unified's alpha and beta
    radial: tuple[float, ...] = ()  # of r^2, r^4, ...
    divisor: tuple[float, ...] = ()  # likewise, under the fraction of OpenCV's rational model
    tangential: tuple[float, ...] = (0.0, 0.0)  # in OpenCV's order: the first goes with 2xy in x
    tangential_gain: tuple[float, ...] = ()  # of r^2, r^4: Metashape's p3 and p4
    prism_x: tuple[float, ...] = ()  # of r^2, r^4
    prism_y: tuple[float, ...] = ()
    radial_first: bool = False  # whether the other terms act on the result of the radial ones

    def _projected(self, r2: np.ndarray) -> np.ndarray | float:
        """The factor by which the projection lengthens a ray. It is NaN where there is no image."""
        if self.projection == "perspective":
            return 1.0
        if self.projection == "division":
            with np.errstate(invalid="ignore"):
                return 2 / (1 + np.sqrt(1 - 4 * self.shape[0] * r2))
        if self.projection == "unified":
            alpha, beta = self.shape
            return 1 / (alpha * np.sqrt(beta * r2 + 1) + 1 - alpha)
        r = np.sqrt(np.maximum(r2, 1e-16))
        if self.projection == "fisheye":
            return np.arctan(r) / r
        omega = self.shape[0]
        return np.arctan(2 * float(np.tan(omega / 2)) * r) / (omega * r) if omega else 1.0

    def apply(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = self._projected(x * x + y * y)
        x, y = x * factor, y * factor
        r2 = x * x + y * y
        factor = (1 + _series(self.radial, r2)) / (1 + _series(self.divisor, r2))
        bent_x, bent_y = x * factor, y * factor
        if not any(self.tangential + self.prism_x + self.prism_y):
            return bent_x, bent_y
        if self.radial_first:
            x, y = bent_x, bent_y
            r2 = r2 * factor * factor
        p1, p2 = self.tangential
        gain = 1 + _series(self.tangential_gain, r2)
        return (
            bent_x + gain * (2 * p1 * x * y + p2 * (r2 + 2 * x * x)) + _series(self.prism_x, r2),
            bent_y + gain * (2 * p2 * x * y + p1 * (r2 + 2 * y * y)) + _series(self.prism_y, r2),
        )


@dataclass(frozen=True)
class Lens:
    """Lengths are in pixels."""

    size: Size
    focal: tuple[float, float]
    center: tuple[float, float]
    distortion: Distortion = Distortion()
    skew: float = 0.0  # pixels to the right for each unit of y

    def project(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.distortion.apply(x, y)
        return self.focal[0] * x + self.skew * y + self.center[0], self.focal[1] * y + self.center[1]

    def resized(self, size: Size) -> "Lens":
        across, down = size[0] / self.size[0], size[1] / self.size[1]
        return replace(
            self,
            size=size,
            focal=(self.focal[0] * across, self.focal[1] * down),
            center=(self.center[0] * across, self.center[1] * down),
            skew=self.skew * across,
        )


def same_shape(a: Size, b: Size) -> bool:
    """Whether one could be the other resized, which rounds to whole pixels."""
    slack = 1 / min(*a, *b)
    return abs(a[0] * b[1] / (a[1] * b[0]) - 1) <= max(slack, SHAPE_SLACK)


def turned(size: Size, turns: int) -> Size:
    return (size[1], size[0]) if turns % 2 else size
