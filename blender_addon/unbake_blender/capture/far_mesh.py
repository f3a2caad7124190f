"""Mesh files in georeferenced coordinates. Blender's importers would round them, to half a metre in UTM.

A copy is moved to zero in double precision, and Blender reads that. glTF stores single precision to begin with.
"""

import contextlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from unbake.capture.ply import Header, read_header
from unbake.formats.origin import origin_for

from ..writing import temporary_file

NEAR = 1000.0  # file units; a mesh that begins within this of zero is not read twice, as its steps are under 1e-4
TEXTURE_KEYS = (b"map_", b"bump", b"disp", b"norm", b"refl")  # how such lines of a material library begin
Lines = Iterator[tuple[bytes, bool]]  # each line of a file, and whether it is a vertex


def _obj_lines(file: Path) -> Lines:
    with file.open("rb") as stream:
        yield from ((line, line.lstrip()[:2] in (b"v ", b"v\t")) for line in stream)


def _ply_lines(file: Path, header: Header) -> Lines:
    with file.open("rb") as stream:
        yield stream.read(header.length), False
        yield from ((line, index < header.counts["vertex"]) for index, line in enumerate(stream))


def _origin(points: Iterator[list[float]]) -> np.ndarray:
    first = next(points, None)
    if first is None or not np.abs(first).max() > NEAR:
        return np.zeros(3)
    return origin_for(np.fromiter(itertools.chain([first], points), (float, 3)))


def _move_text(lines: Callable[[], Lines], columns: list[int], copy: Path) -> np.ndarray:
    """`columns` says which words of a vertex are X, Y and Z."""
    vertices = (line.split() for line, is_vertex in lines() if is_vertex)
    origin = _origin([float(words[column]) for column in columns] for words in vertices)
    if origin.any():
        with copy.open("wb") as stream:
            for line, is_vertex in lines():
                if is_vertex:
                    words = line.split()
                    for column, offset in zip(columns, origin.tolist(), strict=True):
                        words[column] = b"%.9g" % (float(words[column]) - offset)
                    line = b" ".join(words) + b"\n"
                stream.write(line)
    return origin


def _move_ply(file: Path, copy: Path) -> np.ndarray:
    header = read_header(file)
    if next(iter(header.counts), None) != "vertex":
        return np.zeros(3)
    layout = np.dtype(header.vertex)
    if not header.byte_order:
        names = [name for name, _ in header.vertex]
        return _move_text(lambda: _ply_lines(file, header), [names.index(axis) for axis in "xyz"], copy)
    if any(layout[axis].itemsize < np.dtype(float).itemsize for axis in "xyz"):
        return np.zeros(3)  # the file itself has lost the detail
    table = np.fromfile(file, layout, header.counts["vertex"], offset=header.length)
    origin = origin_for(np.stack([table[axis] for axis in "xyz"], 1))
    if np.abs(origin).max() <= NEAR:
        return np.zeros(3)
    for axis, offset in zip("xyz", origin, strict=True):
        table[axis] = table[axis].astype(float) - offset
    shutil.copyfile(file, copy)
    with copy.open("r+b") as stream:
        stream.seek(header.length)
        stream.write(table.tobytes())
    return origin


def _with_whole_path(line: bytes, folder: Path) -> bytes:
    """A line of a material library. Its texture's name may have spaces, and follows any options."""
    words = line.split()
    for first in range(1, len(words)) if line.lstrip().startswith(TEXTURE_KEYS) else ():
        name = os.fsdecode(b" ".join(words[first:])).strip('"').replace("\\", "/")
        for path in (folder / name, folder / Path(name).name):
            if path.is_file():
                return b" ".join([*words[:first], os.fsencode(path.absolute())])
    return line


def _copy_libraries(file: Path, copy: Path) -> None:
    """Blender looks for an OBJ's materials beside it, and for their textures beside those."""
    named = [line.split(None, 1)[1].strip() for line, _ in _obj_lines(file) if line.startswith(b"mtllib ")]
    libraries = [file.parent / os.fsdecode(name).strip('"') for name in named] + [file.with_suffix(".mtl")]
    lines = [
        _with_whole_path(line, library.parent)
        for library in dict.fromkeys(libraries)
        if library.is_file()
        for line in library.read_bytes().splitlines()
    ]
    if lines:  # one that has the OBJ's name is read whichever others it names
        copy.with_suffix(".mtl").write_bytes(b"\n".join([*lines, b""]))


@contextlib.contextmanager
def near_zero(file: Path) -> Iterator[tuple[Path, np.ndarray]]:
    """The file or a moved copy of it, and where the zero of that lies in the file's coordinates."""
    with temporary_file(file.name) as copy:
        origin = np.zeros(3)
        # What cannot be parsed here is left to Blender's importer, to read or to refuse.
        with contextlib.suppress(ValueError, LookupError, FileNotFoundError):
            if file.suffix.lower() == ".obj":
                origin = _move_text(lambda: _obj_lines(file), [1, 2, 3], copy)
                if origin.any():
                    _copy_libraries(file, copy)
            elif file.suffix.lower() == ".ply":
                origin = _move_ply(file, copy)
        yield copy if origin.any() else file, origin
