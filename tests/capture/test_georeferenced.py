"""Captures in map coordinates, where single precision has steps of half a metre."""

from dataclasses import replace

import bpy
import captures as c
import numpy as np
import pytest

UTM = np.array([512_345.678, 5_412_345.678, 300.0])


def write_obj(path, vertices):
    lines = [f"v {c.words(vertex)} 1 0.5 0" for vertex in vertices]
    path.write_text("\n".join([*lines, *(f"f {c.words(np.add(face, 1))}" for face in c.FACES), ""]))


def ply_header(encoding, vertices):
    properties = "".join(f"property double {name}\n" for name in ("quality", "x", "y", "z"))
    faces = f"element face {len(c.FACES)}\nproperty list uchar int vertex_indices\n"
    return f"ply\nformat {encoding} 1.0\nelement vertex {len(vertices)}\n{properties}{faces}end_header\n"


def write_text_ply(path, vertices):
    lines = [*(c.words(1, vertex) for vertex in vertices), *(c.words(3, face) for face in c.FACES), ""]
    path.write_text(ply_header("ascii", vertices) + "\n".join(lines))


def write_binary_ply(path, vertices):
    table = np.c_[np.ones(len(vertices)), vertices].astype(">f8").tobytes()
    faces = b"".join(b"\3" + np.array(face, ">i4").tobytes() for face in c.FACES)
    path.write_bytes(ply_header("binary_big_endian", vertices).encode() + table + faces)


@pytest.mark.parametrize(
    ("name", "write"), [("mesh.obj", write_obj), ("mesh.ply", write_text_ply), ("mesh.ply", write_binary_ply)]
)
def test_a_mesh_in_utm_keeps_its_detail(tmp_path, name, write):
    views = [replace(view, position=view.position + UTM, dots=view.dots + UTM) for view in c.orbit()]
    c.photograph(tmp_path / "images", views)
    c.write_colmap(tmp_path, views)
    write(tmp_path / name, c.DOTS + UTM)
    assert c.import_capture(tmp_path) == []
    (obj,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    found = np.array([obj.matrix_world @ vertex.co for vertex in obj.data.vertices])
    np.testing.assert_allclose(found, c.in_world(c.DOTS + UTM), atol=1e-4)
    assert obj.name == "mesh"
    c.assert_dots_reproject(c.DOTS + UTM)
