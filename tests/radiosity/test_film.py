import numpy as np
import pytest
import torch
from scipy.special import ndtr

from unbake.radiosity.film import Pattern, edges
from unbake_kernels.scene.camera import View


@pytest.mark.parametrize(("samples", "most"), [(1, 0.042), (2, 0.025), (5, 0.014), (32, 0.004)])
@pytest.mark.parametrize("sigma", [0.416, 0.6])
def test_edges_come_out_as_the_filter_has_them(samples, most, sigma):
    view, angles = (
        View(np.eye(4), (-24, -24, 48, 48), (48, 48), True, (0, 1), sigma),
        np.arange(0.05, 3, 0.13),
    )

    def distances(view):
        left, bottom, _, height = view.window
        x, y = np.meshgrid(left + np.arange(48) + 0.5, bottom + height - np.arange(48) - 0.5)
        return np.array([x * np.cos(angle) + y * np.sin(angle) - 0.23 for angle in angles])

    pattern = Pattern.of(samples, sigma)
    picture = sum(
        pattern.share(torch.tensor(distances(pattern.shifted(view, index)) > 0).float(), index)
        for index in range(samples)
    )
    errors = (picture.numpy() - ndtr(distances(view) / sigma))[:, 2:-2, 2:-2]
    assert np.sqrt(np.square(errors).mean()) < most


@pytest.mark.parametrize("sigma", [0, 0.01, 0.42, 3])
def test_a_flat_picture_stays_flat_up_to_its_border(sigma):
    pattern = Pattern.of(3, sigma)
    np.testing.assert_allclose(sum(pattern.share(torch.ones(4, 1, 2), i) for i in range(3)), 1, rtol=1e-5)


@pytest.mark.parametrize("exposure", [1e-3, 1, 1e3])
@pytest.mark.parametrize("layer", range(4))
def test_both_sides_of_an_edge_get_more_rays_and_a_gradient_gets_none(exposure, layer):
    sample = torch.ones(4, 12, 16)
    sample[:3] *= exposure * torch.linspace(1, 2, 16)
    sample[layer, 5:] *= 0.3
    assert edges(sample).sum(1).tolist() == [0] * 4 + [16, 16] + [0] * 6
