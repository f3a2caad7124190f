"""As much of PLY as it takes to read a point cloud, and to tell one from a mesh. Blender reads the meshes,
but not the UVs of their faces. A mesh that is fused from depth is written as one.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..formats.store import atomic
from .model import Points
from .text import damaged, parsing, read_bytes

TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
LONGEST_HEADER = 1 << 16  # bytes
LIST_LENGTHS = {"vertex_indices": 3, "vertex_index": 3, "texcoord": 6}  # for a triangle
COLORED_VERTEX = np.dtype([("position", "<f8", 3), ("color", "u1", 3)])
TRIANGLE = np.dtype([("count", "u1"), ("corners", "<i4", 3)])
GREY = 128.0  # of 255, for points without a colour


@dataclass
class Header:
    length: int  # bytes
    byte_order: str = ""  # none for text
    counts: dict[str, int] = field(default_factory=dict)
    vertex: list[tuple[str, np.dtype]] = field(default_factory=list)
    triangle: int = 0  # bytes for the corners of a face that has three
    face: list[tuple[str, np.dtype]] = field(default_factory=list)  # of a triangle, with its lists' lengths
    textures: list[str] = field(default_factory=list)  # the names of their files


def _type(name: str) -> np.dtype:
    return np.dtype(TYPES.get(name, name))


def read_header(path: Path) -> Header:
    start = read_bytes(path, LONGEST_HEADER)
    end = start.find(b"\n", start.find(b"end_header"))
    if not start.startswith(b"ply") or b"end_header" not in start or end < 0:
        raise damaged(path, "it has no whole PLY header")
    header = Header(end + 1)
    element = ""
    with parsing(path, "header"):
        for line in start[:end].decode(errors="replace").splitlines():
            match line.split():
                case ["format", name, _]:
                    header.byte_order = BYTE_ORDERS[name]
                case ["element", element, count]:
                    header.counts[element] = int(count)
                case ["property", kind, name] if element == "vertex":
                    header.vertex.append((name, np.dtype(header.byte_order + _type(kind).str[1:])))
                case ["property", "list", count, kind, name] if element == "face" and name in LIST_LENGTHS:
                    items = np.dtype((_type(kind), LIST_LENGTHS[name]))
                    header.face += [(f"{name} length", _type(count)), (name, items)]
                    if name != "texcoord":
                        header.triangle = _type(count).itemsize + items.itemsize
                case ["property", kind, name] if element == "face":
                    header.face.append((name, _type(kind)))
                case ["comment", "TextureFile", *words]:
                    header.textures.append(" ".join(words))
    return header


def is_mesh(path: Path) -> bool:
    counts = read_header(path).counts
    return bool(counts.get("face") or counts.get("tristrips"))


def check_length(path: Path) -> None:
    """Blender fills a short file up with zeros. Each face is taken to be a triangle, the least it can be."""
    header = read_header(path)
    vertices, faces = header.counts.get("vertex", 0), header.counts.get("face", 0)
    if header.byte_order:
        least = vertices * np.dtype(header.vertex).itemsize + faces * header.triangle
        whole = path.stat().st_size >= header.length + least
    else:
        with path.open("rb") as file:
            file.seek(header.length)
            whole = sum(1 for _ in file) >= vertices + faces
    if not whole:
        raise damaged(path, f"it is too short for its {vertices} vertices and {faces} faces")


def read_face_uvs(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """(faces, 6) UVs, and the index of each face's texture. None unless all are triangles that have them."""
    header = read_header(path)
    names = dict(header.face)
    if "texcoord" not in names or list(header.counts)[:2] != ["vertex", "face"]:
        return None
    vertices, faces = header.counts["vertex"], header.counts["face"]
    try:
        if header.byte_order:
            start = header.length + vertices * np.dtype(header.vertex).itemsize
            table = np.fromfile(
                path,
                np.dtype(header.face).newbyteorder("<" if header.byte_order == "<" else ">"),
                faces,
                offset=start,
            )
        else:
            lines = read_bytes(path)[header.length :].splitlines()[vertices:][:faces]
            table = np.loadtxt(lines, np.dtype(header.face), ndmin=1)
    except ValueError:
        return None
    if any((table[f"{name} length"] != LIST_LENGTHS[name]).any() for name in names.keys() & LIST_LENGTHS):
        return None
    pages = table["texnumber"] if "texnumber" in names else np.zeros(len(table), int)
    return table["texcoord"].astype(np.float32), pages


def read_points(path: Path) -> Points:
    check_length(path)
    header = read_header(path)
    count = header.counts.get("vertex", 0)
    body = read_bytes(path)[header.length :]
    if not count:
        return Points()
    with parsing(path):
        if header.byte_order:
            table = np.frombuffer(body, np.dtype(header.vertex), count)
        else:
            table = np.loadtxt(body.splitlines()[:count], np.dtype(header.vertex), ndmin=1)
        positions = np.stack([table[axis] for axis in "xyz"], 1).astype(float)
    colors = np.full((count, 3), GREY)
    if {"red", "green", "blue"} <= dict(header.vertex).keys():
        colors = np.stack([table[name] for name in ("red", "green", "blue")], 1)
        colors = colors * (255.0 if colors.dtype.kind == "f" else 255 / np.iinfo(colors.dtype).max)
    return Points(positions, colors.round().clip(0, 255).astype(np.uint8))


def write_mesh(path: Path, positions: np.ndarray, triangles: np.ndarray, colors: np.ndarray) -> None:
    """In double precision, with sRGB bytes on its vertices."""
    vertices, faces = np.empty(len(positions), COLORED_VERTEX), np.empty(len(triangles), TRIANGLE)
    vertices["position"], vertices["color"] = positions, colors
    faces["count"], faces["corners"] = 3, triangles
    lines = [
        *("ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"),
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        *(f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header", ""),
    ]
    with atomic(path) as scratch:
        scratch.write_bytes("\n".join(lines).encode() + vertices.tobytes() + faces.tobytes())


def read_own_mesh(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `write_mesh` was given."""
    header = read_header(path)
    vertices = np.fromfile(path, COLORED_VERTEX, header.counts["vertex"], offset=header.length)
    faces = np.fromfile(path, TRIANGLE, offset=header.length + vertices.nbytes)
    return vertices["position"], faces["corners"], vertices["color"]
