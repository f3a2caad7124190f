"""Path replay against finite differences, and the estimator against the plain path tracer."""

import functools

import numpy as np
import pytest
import torch

from bundles import bundle_of, cube, lit_box, material, quad
from recover_fits import fit_for
from unbake.formats.bundle import Lamp
from unbake.formats.lights import matrix_from_euler, placement
from unbake.photos.ray_queries import pixel_rays
from unbake.recover.methods.estimator import Request, sampling
from unbake.recover.methods.model import Values
from unbake.training.pyramid import Pyramid


def open_box():
    """Without a ceiling, and with a pane of glass, so that paths escape and pass unasked vertices."""
    meshes = [*cube(0)[:5], quad((-0.5, -0.5, -0.4), (1, 0, 0), (0, 1, 0.3), 1)]
    materials = [material(), material(color=0.9, roughness=0.0, transmission=1)]
    return bundle_of(meshes, materials, lit_box().cameras, size=48)


def random_values(fit):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        fit.model.features.normal_(0, 0.3, generator=generator)
        fit.model.parts[0, :3] += 2  # something for light sampling to aim at
        fit.model.shared_metallic.fill_(-0.5)
        values = fit.model()
    fit.refresh(values, 0)
    return Values(*(value.detach().clone().requires_grad_() for value in values))


def objective(fit, values, rays=8):
    """Paths end at a fixed depth, since the step where alpha ends one has no gradient."""
    fit.estimator.load(values)
    request = Request(
        pixel_rays(fit.photos, fit.photos.usable, rays, 1),
        fit.estimator.termination(3, 2.0),
        sampling(1, rays),
    )
    traced = fit.estimator.differentiate(request, values)
    reflected = (
        traced.reflected
        + traced.reflected_for_cache
        + traced.reflected_for_alpha
        - 2 * traced.reflected.detach()
    )
    first = 0.1 * traced.raw_cache * traced.direct
    return (
        (traced.seen + reflected + first[:3] + first[3:]).double().mean(1) * torch.tensor([1.0, 0.7, 0.4])
    ).sum()


MANY_RAYS = (
    64  # a pixel, for an unknown that steers the rays, so that both sides of a difference take other paths
)
FEW_RAYS = 8  # for one that hardly does
UNKNOWNS = {
    "base colour": ("color_roughness", slice(0, 3), 0.05, FEW_RAYS),
    "roughness": ("color_roughness", slice(3, 4), 0.15, MANY_RAYS),
    "metallic": ("metallic", ..., 0.15, MANY_RAYS),
    "world": ("world", slice(0, 3), 0.02, FEW_RAYS),
    "cache": ("features", slice(0, 3), 0.02, FEW_RAYS),
    "alpha": ("features", slice(3, 4), 0.03, FEW_RAYS),
    "part constants": ("parts", slice(0, 4), 0.05, FEW_RAYS),
}


@pytest.fixture(scope="module")
def replayed(box_photos):
    fit = fit_for(open_box(), box_photos, method="paper")
    drawn = random_values(fit)

    @functools.cache
    def with_rays(rays):
        values = Values(*(value.detach().clone().requires_grad_() for value in drawn))
        objective(fit, values, rays).backward()
        return fit, values

    return with_rays


def both_derivatives(fit, values, name, direction, step, rays=MANY_RAYS):
    """Along a direction in one unknown: by path replay, and by central differences."""
    value = getattr(values, name)
    with torch.no_grad():
        up, down = (
            objective(fit, values._replace(**{name: value + s * direction}), rays) for s in (step, -step)
        )
    return float((value.grad * direction).sum()), float(up - down) / (2 * step)


@pytest.mark.parametrize("unknown", UNKNOWNS)
def test_replay_matches_finite_differences(replayed, unknown):
    name, channels, step, rays = UNKNOWNS[unknown]
    fit, values = replayed(rays)
    direction = torch.zeros_like(getattr(values, name))
    (direction[:, channels] if direction.dim() == 2 else direction).uniform_(
        0, 2, generator=torch.Generator().manual_seed(1)
    )
    replay, differences = both_derivatives(fit, values, name, direction, step, rays)
    assert replay == pytest.approx(differences, rel=0.05)


@pytest.fixture(scope="module")
def replayed_under_lamps(box_photos):
    """A floor and a wall. The normals are far from flat, where normalising shortens a step by a sixth."""
    sun = placement((0, 0, 0), matrix_from_euler((0.4, 0.5, 0.5)))
    lamps = [
        Lamp("bulb", "POINT", placement((0.5, 0.4, 0.2)), (80.0, 60.0, 40.0), reflected=False),
        Lamp("sun", "SUN", sun, (6.0, 5.0, 4.0), angle=0.01, reflected=False),
    ]
    wall, *_, floor, _ = cube([1, 0, 0, 0, 0, 0])
    corner = bundle_of([floor, wall], [material("floor"), material("wall")], lit_box().cameras, size=48)
    fit = fit_for(corner, box_photos, lamps, method="paper", normal_map="on")
    values = random_values(fit)
    with torch.no_grad():
        values.bumps[:, :2] = torch.tensor([0.5, -0.4])
    objective(fit, values, MANY_RAYS).backward()
    return fit, values


@pytest.mark.parametrize("lamp", [0, 1], ids=["point", "sun"])
def test_the_gradient_of_a_lamp_matches_finite_differences(replayed_under_lamps, lamp):
    fit, values = replayed_under_lamps
    direction = torch.zeros_like(values.lamps)
    direction[lamp, :3] = torch.tensor([0.5, 1.0, 2.0])
    replay, differences = both_derivatives(fit, values, "lamps", direction, 0.05)
    assert differences > 0 and replay == pytest.approx(differences, rel=0.01)


@pytest.mark.parametrize("axis", [0, 1], ids=["tangent", "bitangent"])
def test_the_gradient_of_a_normal_map_matches_finite_differences(replayed_under_lamps, axis):
    """Each tile moves its own way uphill, or floor and wall could cancel."""
    fit, values = replayed_under_lamps
    direction = torch.zeros_like(values.bumps)
    tiles = values.bumps.grad[:, axis].split([side**2 for side in fit.model.textures.sides])
    direction[:, axis] = torch.cat([tile.sum().sign().expand_as(tile) for tile in tiles])
    replay, differences = both_derivatives(fit, values, "bumps", direction, 0.05)
    assert differences > 0 and replay == pytest.approx(differences, rel=0.05)


def test_light_sampling_changes_the_noise_but_not_the_mean(box_photos):
    means, spreads = [], []
    for aim in (True, False):
        fit = fit_for(lit_box(), box_photos, method="paper", emitter_sampling=aim)
        with torch.no_grad():
            fit.model.parts[-1, :3] += 5
        fit.refresh(fit.model(), 0)
        request = Request(
            pixel_rays(fit.photos, fit.photos.usable, 32, 1), fit.estimator.termination(2), sampling(1)
        )
        reflected = fit.estimator.trace(request).reflected.numpy()
        means.append(reflected.mean())
        spreads.append(np.median(reflected.reshape(-1, 32).std(1)))
    assert means[0] == pytest.approx(means[1], rel=0.02)
    assert spreads[0] < 0.6 * spreads[1]


def test_paths_that_escape_stay_finite(replayed):
    fit, values = replayed(FEW_RAYS)
    fit.estimator.load(values)
    found = fit.estimator.trace(
        Request(pixel_rays(fit.photos, fit.photos.usable, 4, 1), fit.estimator.termination(3), sampling(1))
    )
    assert np.isfinite(found.reflected.numpy()).all()
    assert np.isfinite(found.radiance_by_albedo.numpy()).all()


def test_mlp_decoder_matches_finite_differences(box_photos):
    fit = fit_for(open_box(), box_photos, method="paper", decoder="mlp")
    with torch.no_grad():
        fit.model.weights[-192:].normal_(0, 0.05, generator=torch.Generator().manual_seed(2))
    values = random_values(fit)
    for _ in range(2):  # the second time, the kernels are replayed instead of traced
        values.weights.grad = values.features.grad = None
        objective(fit, values, 4).backward()
    for name in ("weights", "features"):
        value = getattr(values, name)
        direction = 0.002 * value.grad.sign() if name == "weights" else torch.full_like(value, 0.02)
        with torch.no_grad():
            up, down = (objective(fit, values._replace(**{name: value + s * direction}), 4) for s in (1, -1))
        assert float((value.grad * direction).sum()) == pytest.approx(float(up - down) / 2, rel=0.05)


def test_pyramid_gradient():
    pyramid, generator = Pyramid([8, 4, 4, 1], 2).double(), torch.Generator().manual_seed(0)
    names, levels = zip(
        *(
            (n, torch.randn(p.shape, generator=generator).double().requires_grad_())
            for n, p in pyramid.named_parameters()
        ),
        strict=True,
    )
    assert torch.autograd.gradcheck(
        lambda *p: torch.func.functional_call(pyramid, dict(zip(names, p, strict=True))), levels
    )
