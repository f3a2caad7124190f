import threading
from dataclasses import replace

import numpy as np
import pytest
import xatlas

from bundles import bundle_of, material, mesh_of, quad
from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.triangles import triangle_areas
from unbake.layout import atlases, projection
from unbake.layout.images import pad
from unbake.layout.meshes import recovered_meshes
from unbake.layout.packing import pack
from unbake.layout.plan import plan_layout
from unbake.layout.raster import overlap_shares, rasterize
from unbake.layout.unwrap import Coverage
from unbake.recover.fill import fill_unseen
from unbake.triangles import flatten


def layout_of(meshes, detail=1000.0, udim_tiles=1, materials=None, **rest):
    bundle = bundle_of(meshes, materials or [material()], [], **rest)
    triangles = flatten(bundle)
    pixels = triangles.areas * detail
    coverage, fitted = Coverage(2 * pixels, 2 * pixels * detail, 10), [True] * len(bundle.materials)
    return plan_layout(bundle, triangles, coverage, fitted, 1024, lambda _: None, udim_tiles=udim_tiles)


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
    assert not layout.warnings and not any(tile.udim for tile in layout.tiles)


def in_tiles(*corners, size=0.9):
    """One mesh of ever larger squares, whose UVs start at those corners."""
    positions = np.vstack([square(i).positions * (i + 1) for i in range(len(corners))])
    triangles = np.vstack([square().triangles + 4 * i for i in range(len(corners))])
    return mesh_of(positions, triangles, 0, np.vstack([square().uv * size + np.float32(c) for c in corners]))


def test_a_udim_layout_is_kept():
    mesh = in_tiles((1, 0), (0, 1), (9, 2), size=1)
    layout = layout_of([mesh], 4000)
    assert [(t.udim, t.udim_of, t.own_uv) for t in layout.tiles] == [
        (1030, -1, True),
        (1011, 0, True),
        (1002, 0, True),
    ]
    assert layout.tile.tolist() == [2, 2, 1, 1, 0, 0] and not layout.warnings
    np.testing.assert_array_equal(layout.uv, np.vstack([square().uv] * 3))


def test_kept_udim_tiles_stay_in_place_beside_a_material_that_is_unwrapped():
    mesh = replace(in_tiles((1, 0), (2, 0), (0.5, 0)), slots=np.array([0, 0, 0, 0, 1, 1]), materials=(0, 1))
    materials = [material(), material("other")]
    layout = layout_of([mesh], materials=materials)
    (recovered,) = recovered_meshes(bundle_of([mesh], materials, []), layout)
    np.testing.assert_allclose(recovered.uv[:4], mesh.uv[:4], atol=1e-6)
    assert recovered.uv[4:].max() <= 1


def test_the_repeats_of_an_image_are_no_udim_tiles():
    wood = Material("wood", Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0)))
    textures = [Texture("wood", np.ones((2, 2, 4), np.float16))]
    for size, kept in ((1, False), (0.9, True)):
        layout = layout_of([in_tiles((0, 0), (1, 0), size=size)], materials=[wood], textures=textures)
        assert layout.tiles[0].own_uv == kept


@pytest.mark.parametrize("count", [2, 5, 12])
def test_a_new_layout_is_spread_over_udim_tiles_at_one_density(count):
    mesh = torus(16)
    layout = layout_of([mesh], udim_tiles=count)
    assert [tile.udim for tile in layout.tiles] == list(range(1001, 1001 + count)) and not layout.warnings
    assert len(set(layout.sides)) == 1 and [tile.udim_of for tile in layout.tiles] == [-1] + [0] * (count - 1)
    assert 0 < layout.uv.min() < layout.uv.max() < 1 and (layout.tile[::2] == layout.tile[1::2]).all()
    assert overlap_shares([layout.uv[layout.tile == i] for i in range(count)]).max() < 0.005
    filled = np.bincount(layout.tile, triangle_areas(layout.uv))
    density = np.sqrt(filled / np.bincount(layout.tile, triangle_areas(mesh.positions[mesh.triangles])))
    assert filled.mean() > 0.4 and density.max() < 1.2 * density.min()
    (recovered,) = recovered_meshes(bundle_of([mesh], [material()], []), layout)
    assert (np.floor(recovered.uv) @ (1, 10) == layout.tile[:, None]).all()


def test_udim_tiles_that_cannot_be_given_are_reported():
    assert "keep their own UVs" in layout_of([square()], udim_tiles=4).warnings[0]
    assert "fills 1 of 4 UDIM tiles" in layout_of([square(repeats=3)], udim_tiles=4).warnings[1]


def overlapping():
    positions, triangles = (
        np.vstack([square().positions, square(2).positions]),
        [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]],
    )
    return mesh_of(positions, triangles, 0, np.vstack([square().uv] * 2) * 0.6)


@pytest.mark.parametrize(
    ("mesh", "reason"),
    [
        (square(repeats=3), "they repeat"),
        (in_tiles((0, 0), (-1, 0)), "they repeat"),
        (square(repeats=0), "no room"),
        (square(repeats=0.1), "less than 5%"),
        (square(repeats=np.nan), "finite"),
        (overlapping(), "they overlap"),
        (in_tiles((0, 0), (1, 0), (1.2, 0), size=0.6), "they overlap"),
        (torus(), None),
    ],
    ids=["tiled", "negative", "collapsed", "tiny", "broken", "overlapping", "overlapping in a tile", "none"],
)
def test_other_meshes_are_unwrapped_without_overlap_and_told_why(mesh, reason):
    layout = layout_of([mesh])
    assert ["'object 0'" in text and reason in text for text in layout.warnings] == [True] * bool(reason)
    assert [tile.own_uv for tile in layout.tiles] == [False]
    assert 0 <= layout.uv.min() < layout.uv.max() <= 1
    assert overlap_shares([layout.uv], 256)[0] < 0.005
    assert triangle_areas(layout.uv).min() > 0
    assert triangle_areas(layout.uv).sum() > 0.3


def test_no_seam_crosses_a_face():
    uv = layout_of([torus()]).uv
    np.testing.assert_allclose(uv[0::2][:, [0, 2]], uv[1::2][:, [0, 1]], atol=1e-4)


@pytest.mark.parametrize("tiles", [1, 3])
def test_a_very_dense_mesh_is_laid_out_in_slabs_and_by_its_cover(monkeypatch, tiles):
    limits = {
        "unwrap.DENSE": 100,
        "unwrap.DENSE_SLAB": 2000,
        "packing.MOST_TRIANGLES": 100,
        "cover.SQUARES": 20_000,
    }
    for name, value in limits.items():
        monkeypatch.setattr(f"unbake.layout.{name}", value)
    layout = layout_of([torus(60)], udim_tiles=tiles)
    np.testing.assert_allclose(layout.uv[0::2][:, [0, 2]], layout.uv[1::2][:, [0, 1]], atol=1e-4)
    assert overlap_shares([layout.uv[layout.tile == i] for i in range(tiles)], 256).max() < 0.005
    assert triangle_areas(layout.uv).min() > 0 and triangle_areas(layout.uv).sum() > 0.35 * tiles
    whole = rasterize(layout.uv, layout.tile, np.full(tiles, 256))[0]
    monkeypatch.setattr("unbake.layout.raster.CAST_AT_ONCE", 1000)
    assert (rasterize(layout.uv, layout.tile, np.full(tiles, 256))[0] != whole).mean() < 0.005


def test_charts_are_kept_for_a_run_with_other_photos(kept_folder, monkeypatch):
    first = layout_of([torus()])
    with monkeypatch.context() as patch:
        patch.delattr("unbake.layout.unwrap._flat_charts")
        assert (layout_of([torus()]).uv == first.uv).all()
        assert layout_of([torus()], detail=100).sides < first.sides
    assert layout_of([torus(20)]).uv.shape != first.uv.shape


def test_the_specks_of_a_noisy_scan_join_the_charts_around_them(monkeypatch):
    mesh = torus(60)
    points = mesh.positions + np.random.default_rng(0).normal(0, 0.03, mesh.positions.shape)
    uv, charts = projection.projected_charts(points[mesh.triangles], mesh.triangles)
    assert (np.linalg.det(uv[:, 1:] - uv[:, :1]) > 0).all()
    monkeypatch.setattr(projection, "IRONING_ROUNDS", 0)
    assert charts.max() < 0.6 * projection.projected_charts(points[mesh.triangles], mesh.triangles)[1].max()


def test_a_chart_that_winds_over_itself_is_cut():
    turns, radii = (
        a.ravel() for a in np.meshgrid(np.linspace(0, 5 * np.pi, 200), [1, 1.3, 1.6, 2], indexing="ij")
    )
    points = np.stack([radii * np.cos(turns), radii * np.sin(turns), 0.1 * turns], 1)
    first = (4 * np.arange(199)[:, None] + np.arange(3)).reshape(-1, 1)
    triangles = (first + np.array([0, 1, 5, 0, 5, 4])).reshape(-1, 3)
    uv, charts = projection.projected_charts(points[triangles], triangles)
    assert charts.max() < 5 and overlap_shares([pack(20 * uv, charts)[0]], 256)[0] < 0.002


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
    pack(np.array([[[0, 0], [9, 0], [0, 9.0]]]), np.zeros(1, int))
    (holder,) = [thread for thread in threading.enumerate() if getattr(thread, "interval", 0) == 3600]
    assert isinstance(holder.args[0], xatlas.Atlas)
    holder.cancel()
