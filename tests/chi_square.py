"""Whether directions are drawn with a given density."""

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy import stats

from unbake_kernels.core.sampler import Sampler

COUNT = 200_000  # samples
BINS = (12, 16)  # in latitude and longitude
FINE = 96  # points along each side of a bin, at which the density is summed


def sampler():
    return Sampler.independent(mi.UInt32(1), dr.arange(mi.UInt32, COUNT))


def p_value(observed, expected):
    rare = expected < 10
    observed, expected = (np.append(x[~rare], x[rare].sum() + 10) for x in (observed, expected))
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1)


def direction_p_value(directions, pdf, fine=FINE):
    x, y, z = directions.numpy()[:, dr.squared_norm(directions).numpy() > 0.5]
    observed = np.histogram2d(
        np.arccos(z.clip(-1, 1)), np.arctan2(y, x), BINS, [(0, np.pi), (-np.pi, np.pi)]
    )[0]
    theta, phi = np.meshgrid(*((np.arange(n * fine) + 0.5) / (n * fine) for n in BINS), indexing="ij")
    theta, phi = theta.ravel() * np.pi, phi.ravel() * 2 * np.pi - np.pi
    grid = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]).astype(
        np.float32
    )
    mass = pdf(mi.Vector3f(grid)).numpy() * np.sin(theta) * 2 * np.pi**2 / len(theta)
    return p_value(observed.ravel(), COUNT * mass.reshape(BINS[0], fine, BINS[1], fine).sum((1, 3)).ravel())
