import threading

import numpy as np
import pytest
import xatlas

from bundles import bundle_of, material, mesh_of, quad
from unbake.layout import atlases
from unbake.layout.images import pad
from unbake.layout.plan import plan_layout
from unbake.layout.raster import overlap_shares, rasterize
from unbake.layout.unwrap import Coverage, _pack
from unbake.recover.fill import fill_unseen
from unbake.scene import flatten, triangle_areas


def layout_of(meshes, detail=1000.0):
    bundle = bundle_of(meshes, [material()], [])
    triangles = flatten(bundle)
    pixels = triangles.areas * detail
    return plan_layout(
        bundle, triangles, Coverage(2 * pixels, 2 * pixels * detail, 10), [True], 1024, lambda _: None
    )


def square(x=0, repeats=1):
    return quad((x, 0, 0), (1, 0, 0), (0, 1, 0), 0, repeats)


def torus(n=24):
    """Quads, each as two triangles, with no UVs."""
    u, v = (a.ravel() * 2 * np.pi / n for a in np.mgrid[:n, :n])
    points = np.stack([(2 + np.cos(v)) * np.cos(u), (2 + np.cos(v)) * np.sin(u), np.sin(v)], 1)
    i, j = (a.ravel() for a in np.mgrid[:n, :n])
    quads = np.stack([i * n + j, (i + 1) % n * n + j, (i + 1) % n * n + (j + 1) % n, i * n + (j + 1) % n], 1)
    return mesh_of(
        points, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), 0, polygons=np.arange(n * n).repeat(2)
    )


def test_good_uvs_are_kept_even_where_two_meshes_share_a_material():
    layout = layout_of([square(), square(2)])
    assert [tile.own_uv for tile in layout.tiles] == [True, True]
    np.testing.assert_array_equal(layout.uv[:2], square().uv)


def overlapping():
    positions, triangles = (
        np.vstack([square().positions, square(2).positions]),
        [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]],
    )
    return mesh_of(positions, triangles, 0, np.vstack([square().uv] * 2) * 0.6)


@pytest.mark.parametrize(
    "mesh",
    [square(repeats=3), square(repeats=0), overlapping(), torus()],
    ids=["tiled", "collapsed", "overlapping", "none"],
)
def test_other_meshes_are_unwrapped_without_overlap(mesh):
    layout = layout_of([mesh])
    assert [tile.own_uv for tile in layout.tiles] == [False]
    assert 0 <= layout.uv.min() < layout.uv.max() <= 1
    assert overlap_shares([layout.uv], 256)[0] < 0.005
    assert triangle_areas(layout.uv).min() > 0
    assert triangle_areas(layout.uv).sum() > 0.3


def test_no_seam_crosses_a_face():
    uv = layout_of([torus()]).uv
    np.testing.assert_allclose(uv[0::2][:, [0, 2]], uv[1::2][:, [0, 1]], atol=1e-4)


def test_texels_go_where_the_photos_see_detail():
    layout = layout_of([square(0, 2), square(2, 2), square(4, 2)], np.repeat([16000, 1000, 0], 2))
    near, far, hidden = triangle_areas(layout.uv).reshape(3, 2).sum(1)
    assert near / far == pytest.approx(16, rel=0.2)
    assert far > 20 * hidden > 0


def test_rasterised_texels_lie_where_their_triangle_says():
    uv = np.array([[[0.1, 0.1], [0.9, 0.2], [0.3, 0.8]], [[0.9, 0.9], [0.901, 0.9], [0.9, 0.901]]])
    under, at = rasterize(uv, np.array([0, 0]), np.array([16]))
    assert (under == 1).sum() == 1
    centres = (np.stack(np.divmod(np.flatnonzero(under == 0), 16)[::-1], 1) + 0.5) / 16
    np.testing.assert_allclose(uv[0, 0] + at[under == 0] @ (uv[0, 1:] - uv[0, 0]), centres, atol=1e-3)


def test_unseen_texels_follow_their_neighbours_in_space_not_in_the_image():
    image, position, covered = np.zeros((32, 32, 1)), np.zeros((32, 32, 3)), np.zeros((32, 32), bool)
    covered[:, :4] = covered[:, 12:18] = covered[:, 26:] = True
    image[:, :4], image[:, 12:18], position[:, 12:18, 0] = 0.9, 0.1, 5
    seen = covered & (np.arange(32) < 20)
    filled = pad(fill_unseen(image, seen, covered, position), covered)
    np.testing.assert_allclose(filled[:, 23:], 0.9, atol=0.01)
    np.testing.assert_allclose(filled[:, 9:21], 0.1)


def test_an_atlas_is_not_freed_while_its_threads_may_be_awake(monkeypatch):
    """Freed at once, about one in a thousand hangs a busy machine's process for ever."""
    monkeypatch.setattr(atlases, "SETTLING_SECONDS", 3600)
    _pack(np.array([[[0, 0], [9, 0], [0, 9.0]]]), np.zeros(1, int))
    (holder,) = [thread for thread in threading.enumerate() if getattr(thread, "interval", 0) == 3600]
    assert isinstance(holder.args[0], xatlas.Atlas)
    holder.cancel()
