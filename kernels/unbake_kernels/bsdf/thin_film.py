"""Interference in a thin film, integrated over the spectrum (Belcour and Barla 2017).

Airy's sum is a Fourier series in the film's phase, so each term needs only the Fourier transform of the eye's
colour matching functions. Here those are sums of Gaussians, fitted so that the transforms are within 0.02.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, Vec3, divide

THINNEST = 0.1  # nanometres: a thinner film is none
ORDERS = 3  # terms of the series, as in Cycles
# Each Gaussian's channel of XYZ, its area, and its mean and half its variance, in waves a micrometre.
SENSITIVITIES = (
    (0, 0.652, 1.6519, 2.879e-3),
    (0, 0.1814, 1.7872, 2.4619e-3),
    (0, 0.1695, 2.2364, 4.9009e-3),
    (1, 0.1122, 1.6675, 2.7028e-3),
    (1, 0.8878, 1.8032, 7.9415e-3),
    (2, 0.0629, 2.3154, 0.872e-3),
    (2, 0.9371, 2.2042, 5.9443e-3),
)
RGB_FROM_XYZ = np.array([[3.2405, -1.5371, -0.4985], [-0.9693, 1.8760, 0.0416], [0.0556, -0.2040, 1.0572]])

Complex = tuple[Vec3, Vec3]


@dataclass
class Reflection:
    """Of one polarisation at one interface."""

    power: Vec3
    phasor: Complex  # of length 1


@dataclass
class ThinFilm:
    thickness: Float  # nanometres
    ior: Float  # relative to the viewer's side

    @staticmethod
    def absent() -> ThinFilm:
        return ThinFilm(mi.Float(0), mi.Float(1))

    def is_present(self) -> Bool:
        return self.thickness > THINNEST

    def inner_cosine(self, cosine: Float) -> Float:
        return dr.safe_sqrt(1 - (1 - dr.square(cosine)) / dr.square(self.faded_ior))

    @property
    def faded_ior(self) -> Float:
        """The film fades away over its last nanometre."""
        t = dr.minimum(self.thickness, 1)
        return dr.lerp(1, self.ior, dr.square(t) * (3 - 2 * t))

    def reflectance(self, cosine: Float, under: list[Reflection]) -> Vec3:
        """`under` is the `interface` between the film and what it lies on, at the `inner_cosine`."""
        inner = self.inner_cosine(cosine)
        phase = dr.two_pi * 2e-3 * self.faded_ior * self.thickness * inner
        spectra = [_sensitivity(phase * order) for order in range(1, ORDERS + 1)]
        over = interface(cosine, mi.Vector3f(self.faded_ior), mi.Vector3f(0))
        total = mi.Vector3f(0)
        for top, bottom in zip(over, under, strict=True):
            passed = 1 - top.power
            returned = divide(dr.square(passed) * bottom.power, 1 - top.power * bottom.power)
            step = _product(bottom.phasor, (-top.phasor[0], -top.phasor[1]))
            amplitude, phasor = 2 * (returned - passed), step
            total += top.power + returned
            for real, imaginary in spectra:
                amplitude = amplitude * dr.sqrt(top.power * bottom.power)
                total += amplitude * (phasor[0] * real + phasor[1] * imaginary)
                phasor = _product(phasor, step)
        return dr.select(inner > 0, dr.clip(total / 2, 0, 1), 1)


def _product(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _sensitivity(phase: Float) -> Complex:
    """The transform of the RGB matching functions, each of area 1."""
    colors = np.array([RGB_FROM_XYZ[:, channel] * area for channel, area, _, _ in SENSITIVITIES])
    real, imaginary = mi.Vector3f(0), mi.Vector3f(0)
    for color, (_, _, centre, spread) in zip(colors / colors.sum(0), SENSITIVITIES, strict=True):
        sine, cosine = dr.sincos(centre * phase)
        envelope = mi.Vector3f(*color.tolist()) * dr.exp(-spread * dr.square(phase))
        real, imaginary = real + envelope * cosine, imaginary - envelope * sine
    return real, imaginary


def interface(cosine: Float, n: Vec3, k: Vec3) -> list[Reflection]:
    """Fresnel's equations for s and p, onto a medium of the relative index n + i k."""
    permittivity = dr.square(n) - dr.square(k), 2 * n * k
    real = permittivity[0] - (1 - dr.square(cosine))
    size = dr.sqrt(dr.square(real) + dr.square(permittivity[1]))
    u, v = (
        dr.safe_sqrt((size + real) / 2),
        dr.safe_sqrt((size - real) / 2),
    )  # the index times the inner cosine

    def ratio(a: Vec3, b: Vec3) -> Reflection:
        """(a + i b - u - i v) / (a + i b + u + i v)."""
        x, y = _product((a - u, b - v), (a + u, -b - v))
        length = dr.sqrt(dr.square(x) + dr.square(y))
        power = dr.square(divide(length, dr.square(a + u) + dr.square(b + v)))
        return Reflection(dr.minimum(power, 1), (divide(x, length), divide(y, length)))

    cosine = dr.maximum(cosine, 1e-6)
    return [
        ratio(mi.Vector3f(cosine), mi.Vector3f(0)),
        ratio(permittivity[0] * cosine, permittivity[1] * cosine),
    ]
