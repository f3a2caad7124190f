"""Tiny reconstructions that must find a known shape."""

from dataclasses import replace

import bpy
import igl
import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from bundles import camera, material
from reconstruct_scenes import CENTRE, ball, errors, photograph, scene
from unbake.cli import main
from unbake.formats.errors import UnbakeError
from unbake.formats.settings import ReconstructSettings
from unbake.formats.triangles import triangle_areas
from unbake.images import write_image
from unbake.layout.projection import projected_charts
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.reconstruct.appearance import Appearance, color_errors
from unbake.reconstruct.job import find_region, reconstruct, refine_shape
from unbake.reconstruct.region import Lattice, first_shape, grown
from unbake.reconstruct.surface import extract
from unbake.reconstruct.volume import Distances, VolumeFit
from unbake_blender.meshes import get_array

SETTINGS = ReconstructSettings(minutes=0.5, faces=3000, texture_size=128, steps=300)


def cameras_only(floor=False):
    return replace(scene(floor), meshes=[], instances=[], world=None)


def is_closed_manifold(triangles):
    triangles = triangles.astype(np.int64)
    closed = not len(igl.boundary_facets(triangles)[0])
    return closed and igl.is_edge_manifold(triangles)[0] and igl.is_vertex_manifold(triangles).all()


def test_the_command_finds_the_dent_and_delivers_a_textured_manifold(ball_photos, tmp_path):
    out = tmp_path / "ball.blend"
    options = ["--minutes=0.5", "--faces=3000", "--texture-size=128", "--steps=400"]
    assert main(["reconstruct", str(ball_photos["v00"].parent), "--out", str(out), *options]) == 0
    assert sorted(f.name for f in tmp_path.iterdir()) == ["ball-report.html", "ball-textures", "ball.blend"]
    bpy.ops.wm.open_mainfile(filepath=str(out))
    (obj,) = [o for o in bpy.data.objects if o.type == "MESH"]
    positions, triangles = (
        get_array(obj.data.vertices, "co", width=3),
        get_array(obj.data.loops, "vertex_index", np.int32).reshape(-1, 3),
    )
    assert (
        len(triangles) <= 3000
        and is_closed_manifold(triangles)
        and igl.facet_components(triangles.astype(np.int64))[0] == 1
    )
    assert np.linalg.det(positions[triangles] - CENTRE).sum() > 0, "its faces look outwards"
    seen, dent = (
        positions[:, 2] > CENTRE[2] - 0.7,
        np.linalg.norm(positions - CENTRE - (0, 0, 0.7), axis=1) < 0.3,
    )
    assert np.abs(errors(positions[seen])).mean() < 0.025  # a pixel is 0.03
    assert np.abs(errors(positions[dent])).mean() < 0.04  # the hull is 0.1 off there
    shader = next(n for n in obj.material_slots[0].material.node_tree.nodes if n.type == "BSDF_PRINCIPLED")
    assert all(shader.inputs[name].is_linked for name in ("Base Color", "Roughness", "Normal"))
    assert any(node.type == "TEX_ENVIRONMENT" for node in bpy.context.scene.world.node_tree.nodes)


def test_a_room_without_depth_is_refused(tmp_path):
    places = [(np.sin(a), -2 * np.cos(a), 0.1 * (i % 2)) for i, a in enumerate(np.linspace(-0.5, 0.5, 8))]
    room = replace(cameras_only(True), cameras=[camera(f"v{i}", x, (0, 2, 0)) for i, x in enumerate(places)])
    for view in room.cameras:
        write_image(tmp_path / f"{view.name}.jpg", np.full((64, 64, 4), 0.3, np.float32))
    with pytest.raises(UnbakeError, match=r"one side.*For a room, use a scan with depth"):
        reconstruct(room, {view.name: tmp_path / f"{view.name}.jpg" for view in room.cameras}, SETTINGS)


def test_grain_highlights_and_long_runs_carve_no_pits(ball_photos):
    photos, random = (
        load_photos(cameras_only(), ball_photos, 1e6, Monitor()),
        torch.Generator().manual_seed(0),
    )
    grain = 0.5 + torch.rand(len(photos.color), 1, generator=random).expand(-1, 3)
    photos = replace(photos, color=photos.typical * grain, clipped=torch.zeros_like(photos.clipped))
    box, pixels = np.add(CENTRE, [[-1.0] * 3, [1.0] * 3]), (photos.alpha == 1).nonzero()[:, 0]
    lattice = Lattice.over(box, 1000)
    first = Distances(lattice, first_shape(photos, photos.views, None, lattice))
    fit = VolumeFit(photos, box, 1000, first, Appearance(box, 0.03, random), None, 0)

    def push(grey, index):
        color = torch.full((len(pixels), 3), grey)
        return float(fit._push(color, color_errors(color, photos, pixels), pixels, index, 0.1).mean())

    assert push(1.0, 1) < 0.1 * push(1.5, 1)
    assert push(0.4, 1) == push(1.5, 1001) == 0
    assert push(1.5, 10) == 0 and fit.mirror == 1  # a step that judges, and finds every pixel missed


class StopAt(Monitor):
    def __init__(self, stage, fraction):
        super().__init__()
        self.at, self.first = (stage, fraction), {}

    def progress(self, stage, fraction, seconds_left=None):
        self.first.setdefault(stage, fraction)
        self.stop_requested |= stage == self.at[0] and fraction >= self.at[1]


def test_without_masks_and_stopped_in_each_stage(brief_light_solve, progress_by_stage, tmp_path):
    files, points = photograph(scene(floor=True), tmp_path), ball().positions[::3]
    strays = np.random.default_rng(0).uniform(-3, 3, (40, 3))
    bundle, folder = replace(cameras_only(True), points=np.r_[points, strays]), tmp_path / "checkpoint"
    first = reconstruct(bundle, files, SETTINGS, StopAt("Finding the shape", 0.5), folder)
    assert first.recovery is None and first.solid.color.std() > 10
    margins = np.r_[points.min(0) - first.region[:3], first.region[3:] - points.max(0)]
    assert margins.min() > 0.05 and margins.max() < 0.6
    second = StopAt("Refining the shape", 0.5)
    reconstruct(bundle, files, SETTINGS, second, folder, resume=True)
    assert second.first["Finding the shape"] > 0.5
    third = StopAt("Fitting", 0.5)
    result = reconstruct(bundle, files, SETTINGS, third, folder, resume=True)
    assert (
        "Finding the shape" not in third.first and third.first["Refining the shape"] > 0.5 and result.recovery
    )
    positions = result.solid.mesh.positions
    assert np.abs(errors(positions[positions[:, 2] > CENTRE[2] - 0.5])).mean() < 0.04
    with pytest.raises(UnbakeError, match="other cameras"):
        reconstruct(replace(bundle, cameras=bundle.cameras[::-1]), files, SETTINGS, None, folder, resume=True)


def test_the_first_shape_holds_a_side_that_has_no_sparse_points(tmp_path):
    bundle, whole = cameras_only(True), ball().positions
    photos = load_photos(bundle, photograph(scene(floor=True), tmp_path), 1e5, Monitor())
    points = whole[whole[:, 0] < whole[:, 0].max() - 0.08 * np.ptp(whole[:, 0])]
    lattice = Lattice.over(grown(np.array([points.min(0), points.max(0)]), 0.15), 40**3)
    distances = first_shape(photos, photos.views, points, lattice).numpy()
    assert map_coordinates(distances, (whole - lattice.low).T / lattice.voxel, order=1).max() < 0
    assert distances[0, 0, 0] > 0


def test_refining_moves_a_mesh_towards_the_photos(ball_photos, brief_light_solve):
    mesh = ball(dent=0.75)
    mesh = replace(
        mesh, positions=(mesh.positions - CENTRE) * np.float32(0.52)
    )  # 4% too large, once it is placed
    placement = np.diag([2.0, 2, 2, 1])
    placement[:3, 3] = CENTRE
    bundle = replace(scene(), meshes=[mesh], materials=[material()], world=None)
    bundle = replace(
        bundle, instances=[replace(bundle.instances[0], world_from_object=tuple(placement.ravel()))]
    )
    (offsets,) = refine_shape(bundle, ball_photos, replace(SETTINGS, steps=200)).offsets
    before, after = (
        np.abs(errors(2 * p + CENTRE)).mean() for p in (mesh.positions, mesh.positions + offsets.vectors)
    )
    assert after < 0.5 * before
    with pytest.raises(UnbakeError, match="shape key"):
        refine_shape(replace(bundle, instances=bundle.instances * 2), ball_photos, SETTINGS)


def test_meshing_drops_floaters_and_cavities_and_keeps_to_the_budget():
    lattice = Lattice.over(np.array([[-2.0, -1.5, -1.2], [2, 1.5, 1.2]]), 2e5)
    points = lattice.points()
    shell, floater = (
        (points.norm(dim=1) - 0.7).abs() - 0.3,
        (points - torch.tensor([1.6, 0, 0])).norm(dim=1) - 0.07,
    )
    positions, triangles = extract(
        (shell.minimum(floater) / lattice.voxel).view(lattice.shape).numpy(), lattice, 800
    )
    assert 700 < len(triangles) <= 800 and is_closed_manifold(triangles)
    np.testing.assert_allclose(np.linalg.norm(positions, axis=1), 1, atol=0.03)
    with pytest.raises(UnbakeError, match="No surface"):
        extract(np.ones(lattice.shape, np.float32), lattice, 800)


def test_projected_charts_turn_no_triangle_over():
    mesh = ball()
    uv, charts = projected_charts(mesh.positions[mesh.triangles], mesh.triangles)
    assert (np.linalg.det(uv[:, 1:] - uv[:, :1]) > 0).all() and 6 <= charts.max() + 1 < 20
    assert triangle_areas(uv).sum() > 0.75 * triangle_areas(mesh.positions[mesh.triangles]).sum()


def test_bad_captures_are_refused(ball_photos, tmp_path):
    bundle, places = cameras_only(), [np.array(c.world_from_camera[3:12:4]) for c in scene().cameras]
    outwards = [camera(c.name, p, 2 * p - CENTRE) for c, p in zip(bundle.cameras, places, strict=True)]
    write_image(tmp_path / "empty.png", np.zeros((64, 64, 4), np.float32))
    corner = np.zeros((64, 64, 4), np.float32)
    corner[2:6, 2:6] = 1
    write_image(tmp_path / "corner.png", corner)
    for scene_, files, message in (
        (bundle, dict(list(ball_photos.items())[:3]), "too few"),
        (replace(bundle, cameras=outwards), ball_photos, "share no volume"),
        (bundle, dict.fromkeys(ball_photos, tmp_path / "empty.png"), "masks"),
        (bundle, dict.fromkeys(ball_photos, tmp_path / "corner.png"), "inside all the masks"),
    ):
        with pytest.raises(UnbakeError, match=message):
            find_region(scene_, files, Monitor())
    for region, message in (
        ((1, 1, 1, 0, 2, 2), "no volume"),
        ((50, 50, 50, 51, 51, 51), "look at the region"),
    ):
        with pytest.raises(UnbakeError, match=message):
            reconstruct(bundle, ball_photos, SETTINGS, region=region)
