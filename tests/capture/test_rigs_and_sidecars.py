"""Rigs, panoramas among the photos, RealityScan's XMP files and degrees, and the meshes that tools leave."""

import json
import os
from dataclasses import replace

import bpy
import captures as c
import numpy as np
import pytest
from captures import DOTS, FACES, assert_dots_reproject, import_capture, orbit, words
from scipy.spatial.transform import Rotation

from unbake.capture.geodetic import are_degrees
from unbake.capture.read import read_capture

MOUNT = Rotation.from_rotvec([0.02, -0.15, 0.01]).as_matrix(), np.array([0.4, 0.05, -0.02])


def mounted(view):
    turn, offset = MOUNT
    place = view.position + view.rotation @ offset
    return replace(view, name=f"right-{view.name}", rotation=view.rotation @ turn, position=place)


def write_obj(path, vertices):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        "\n".join([*(f"v {words(v)}" for v in vertices), *(f"f {words(np.add(f, 1))}" for f in FACES)])
    )


def assert_mesh_is_the_dots():
    (obj,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    found = [obj.matrix_world @ vertex.co for vertex in obj.data.vertices]
    np.testing.assert_allclose(found, c.in_world(DOTS), atol=1e-4)
    return obj


def test_a_metashape_rig_keeps_its_slaves_and_leaves_a_panorama_out(tmp_path):
    masters = orbit(center=(80, 60))
    c.photograph(tmp_path, [*masters, *map(mounted, masters)])
    file = c.write_metashape(tmp_path, masters, {"f": 130}, similarity=(2.5, np.eye(3), np.ones(3)))
    text = file.read_text()
    for index in range(len(masters)):
        text = text.replace("<camera sensor_id", f'<camera id="{index}" sensor_id', 1)
    sensors = (
        f'<sensor id="1" master_id="0"><rotation>{words(MOUNT[0])}</rotation><location>{words(MOUNT[1])}</location>'
        '<calibration><resolution width="160" height="120"/><f>130</f></calibration></sensor>'
        '<sensor id="2" type="spherical"/></sensors>'
    )
    cameras = "".join(f'<camera sensor_id="1" master_id="{i}" label="right-v{i}"/>' for i in range(4))
    cameras += (
        f'<camera sensor_id="2" label="pano"><transform>{words(np.eye(4))}</transform></camera></cameras>'
    )
    file.write_text(text.replace("</sensors>", sensors).replace("</cameras>", cameras))
    (warning,) = import_capture(tmp_path)
    assert "'pano'" in warning and "panoramas" in warning and "damaged" not in warning
    assert_dots_reproject(DOTS, 8, roll=0.1)


@pytest.mark.parametrize("binary", [False, True])
def test_a_rig_as_colmap_itself_writes_it_beside_a_panorama(tmp_path, binary):
    import pycolmap

    def rigid(rotation, position):
        return pycolmap.Rigid3d(pycolmap.Rotation3d(rotation.T), -rotation.T @ position)

    model, rig, masters = pycolmap.Reconstruction(), pycolmap.Rig(rig_id=1), orbit()
    lenses = [
        pycolmap.Camera(camera_id=i, model="PINHOLE", width=160, height=120, params=[130, 130, 86, 55])
        for i in (1, 2)
    ]
    lenses.append(pycolmap.Camera.create_from_model_name(3, "EQUIRECTANGULAR", 1, 200, 100))
    for lens in lenses:
        model.add_camera(lens)
    rig.add_ref_sensor(lenses[0].sensor_id)
    for lens in lenses[1:]:
        rig.add_sensor(lens.sensor_id, rigid(*MOUNT))
    model.add_rig(rig)
    for index, view in enumerate(masters):
        frame = pycolmap.Frame(frame_id=index, rig_id=1, rig_from_world=rigid(view.rotation, view.position))
        names = view.name, mounted(view).name, f"pano-{view.name}"
        images = [
            pycolmap.Image(name=x, camera_id=i + 1, image_id=3 * index + i, frame_id=index)
            for i, x in enumerate(names)
        ]
        for image in images:
            frame.add_data_id(image.data_id)
        model.add_frame(frame)
        for image in images:
            model.add_image(image)
    (tmp_path / "sparse").mkdir()
    (model.write_binary if binary else model.write_text)(tmp_path / "sparse")
    c.photograph(tmp_path / "images", [*masters, *map(mounted, masters)])
    (warning,) = import_capture(tmp_path)
    assert "pano-v0" in warning
    assert_dots_reproject(DOTS, 8, roll=0.1)


def test_a_panorama_and_a_lost_pose_in_a_transforms_file(tmp_path):
    views = orbit(6, center=(80, 60))
    c.photograph(tmp_path, views)
    views[4] = replace(views[4], position=[-np.inf] * 3)
    odd = {"v5.png": {"camera_model": "EQUIRECTANGULAR"}}
    c.write_transforms(tmp_path / "transforms.json", views, lambda view: odd.get(view.name, {}), fl_x=130)
    (warning,) = import_capture(tmp_path)
    assert "v4.png" in warning and "v5.png" in warning
    assert_dots_reproject(DOTS)


def divided(k):
    """RealityScan's division model: the ray is d / (1 + k |d|²), where d is measured in longer sides."""

    def radius(r):
        d = r
        for _ in range(50):
            d = r * (1 + k * (d * 130 / 160) ** 2)
        return d

    return c.radially(radius)


def write_xmp(folder, view, model="brown3", coefficients=(0,) * 6, as_attributes=False):
    values = {
        "Rotation": words(view.rotation.T),
        "Position": words(view.position),
        "DistortionCoeficients": words(coefficients),
    }
    attributes = {"DistortionModel": model, "FocalLength35mm": 36 * 130 / 160}
    attributes |= {"PrincipalPointU": 6 / 160, "PrincipalPointV": -5 / 160} | (
        values if as_attributes else {}
    )
    (folder / view.name).with_suffix(".xmp").write_text(
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">\n'
        '<rdf:Description xmlns:xcr="http://www.capturingreality.com/ns/xcr/1.1#" '
        + " ".join(f'xcr:{name}="{value}"' for name, value in attributes.items())
        + ">\n"
        + "".join(
            f"<xcr:{name}>{value}</xcr:{name}>\n" for name, value in values.items() if not as_attributes
        )
        + "</rdf:Description></rdf:RDF></x:xmpmeta>\n"
    )


@pytest.mark.parametrize(
    ("model", "coefficients", "distort"),
    [
        ("brown4t2", (-0.1, 0.03, 0, 0, 0.01, -0.02), c.brown((-0.1, 0.03), (-0.02, 0.01))),
        ("division", (-0.25, 0, 0, 0, 0, 0), divided(-0.25)),
    ],
)
def test_xmp_files_in_several_folders_give_the_poses(tmp_path, model, coefficients, distort):
    views = [
        replace(view, name=f"{'ab'[i % 2]}/{view.name}") for i, view in enumerate(orbit(distort=distort))
    ]
    c.photograph(tmp_path, views)
    for view in views:
        write_xmp(tmp_path, view, model, coefficients, as_attributes=model == "division")
    assert not import_capture(tmp_path)
    assert_dots_reproject(DOTS)
    assert {path.parent.name for path in c.photos_by_camera().values()} == {"a", "b"}


def test_an_empty_xmp_file_is_left_out_with_a_warning(tmp_path):
    c.photograph(tmp_path, views := orbit())
    for view in views:
        write_xmp(tmp_path, view)
    (emptied := min(tmp_path.glob("*.xmp"))).write_text("")
    capture = read_capture(tmp_path)
    assert len(capture.photos) == len(views) - 1 and emptied.name in capture.warnings[0]


@pytest.mark.parametrize("named", [False, True])
def test_degrees_of_longitude_and_latitude_become_metres(tmp_path, named):
    views = orbit()
    c.photograph(tmp_path, views)
    metres_a_degree = np.array([73_171.0, 111_210.0, 1])  # at 49 degrees north
    placed = [replace(v, position=(16.6, 49, 300) + v.position / metres_a_degree) for v in views]
    file = c.write_realitycapture(tmp_path, placed)
    file.write_text(file.read_text().replace("x,y,alt", "lon,lat,alt" if named else "x,y,alt"))
    capture = read_capture(tmp_path)
    found, true = (
        np.array([p.capture_from_camera[:3, 3] for p in capture.photos]),
        np.array([v.position for v in views]),
    )
    np.testing.assert_allclose(found - found[0], true - true[0], atol=2e-3)
    assert "degrees" in capture.warnings[0]


def test_a_small_capture_in_metres_is_not_taken_for_degrees():
    places = np.array([view.position for view in orbit()])
    assert not any(
        are_degrees(0.05 * places + offset) for offset in (0, (3, 4, 1), (512_000, 5_400_000, 300))
    )


def test_a_mesh_that_nerfstudio_exported_is_put_back(tmp_path):
    c.photograph(tmp_path / "data", views := orbit(center=(80, 60)))
    applied = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
    c.write_transforms(
        tmp_path / "data/transforms.json", views, fl_x=130, applied_transform=np.c_[applied, [0] * 3].tolist()
    )
    turn, move, scale = Rotation.from_rotvec([0.1, 0.05, 0]).as_matrix(), np.array([0.1, -0.2, -0.3]), 0.8
    (run := tmp_path / "outputs/data/nerfacto/2025-01-01_120000").mkdir(parents=True)
    # Its file starts from the coordinates before `applied_transform`.
    (run / "dataparser_transforms.json").write_text(
        json.dumps({"transform": np.c_[turn @ applied, move].tolist(), "scale": scale})
    )
    write_obj(mesh := tmp_path / "exports/mesh/mesh.obj", (DOTS @ turn.T + move) * scale)
    import_capture(tmp_path / "data", mesh=mesh)
    assert_mesh_is_the_dots()


def test_a_meshroom_project_gives_its_last_mesh_and_its_newest_cameras(tmp_path):
    c.photograph(tmp_path / "shots", views := orbit(center=(80, 60)))
    for age, name in enumerate(("b", "a")):
        (folder := tmp_path / "MeshroomCache/StructureFromMotion" / name).mkdir(parents=True)
        file = c.write_meshroom(
            folder, views[age:], "1.2.4", type="pinhole", pxFocalLength=130, principalPoint=(0, 0)
        )
        os.utime(file, (1e9 - age, 1e9 - age))
    for scale, name in (
        (1, "Texturing/d/texturedMesh"),
        (1.1, "Meshing/b/mesh"),
        (1.2, "MeshFiltering/c/mesh"),
    ):
        write_obj(tmp_path / f"MeshroomCache/{name}.obj", scale * DOTS * (1, -1, -1))
    (warning,) = import_capture(tmp_path)
    assert "newest" in warning
    assert_mesh_is_the_dots()
    assert_dots_reproject(DOTS)


def test_a_ply_without_a_texture_keeps_the_uvs_of_its_faces(tmp_path):
    c.photograph(tmp_path / "images", views := orbit())
    c.write_colmap(tmp_path, views)
    uv = np.random.default_rng(0).random((len(FACES), 6))
    lines = ["ply", "format ascii 1.0", "element vertex 5", *(f"property float {axis}" for axis in "xyz")]
    lines += [
        "element face 6",
        "property list uchar int vertex_indices",
        "property list uchar float texcoord",
        "end_header",
    ]
    lines += [*map(words, DOTS), *(words(3, face, 6, own) for face, own in zip(FACES, uv, strict=True)), ""]
    (tmp_path / "mesh.ply").write_text("\n".join(lines))
    import_capture(tmp_path)
    found = [corner.vector for corner in assert_mesh_is_the_dots().data.uv_layers[0].uv]
    np.testing.assert_allclose(np.ravel(found), uv.ravel(), atol=1e-6)


def test_a_mesh_of_a_kind_that_is_not_read_is_named(tmp_path):
    c.photograph(tmp_path / "images", views := orbit())
    c.write_colmap(tmp_path, views)
    (tmp_path / "scan.stl").write_text("solid scan")
    (warning,) = import_capture(tmp_path)
    assert "scan.stl" in warning
