"""Seeded properties: whatever is done to a file or a message, it is read, or it is refused with a message."""

import contextlib
import json
import shutil
import struct
import tracemalloc
import zipfile
import zlib
from dataclasses import replace

import numpy as np
import pytest
from samples import FORMATS, RELEASED

from bundles import lit_box
from mutations import spoilt_bytes, spoilt_json
from unbake.formats import limits
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import Lighting, read_lights, write_lights
from unbake.formats.protocol import Job, Message, RecoverJob, Request, decode_message, encode
from unbake.formats.proxy import PROXY
from unbake.formats.radiosity import BakeJob, Look
from unbake.formats.settings import RadiositySettings, RecoverSettings
from unbake.formats.store import from_json, to_json
from unbake.images import read_image
from unbake.photos.loading import load_photos
from unbake.triangles import flatten


def plain(value):
    return repr(to_json(value, lambda array: str((array.shape, zlib.crc32(array.tobytes())))))


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in ("bundle-1", "recovery-1")])
def test_damage_to_an_array_or_an_archive_is_always_noticed(name, tmp_path):
    kind, random, copy = FORMATS[name], np.random.default_rng(1), tmp_path / name
    (shutil.copytree if (RELEASED / name).is_dir() else shutil.copy)(RELEASED / name, copy)
    whole, files, refused = plain(kind.load(copy)), sorted(copy.glob("*.npy")) or [copy], 0
    for _ in range(40):
        file = files[random.integers(len(files))]
        before = file.read_bytes()
        file.write_bytes(spoilt_bytes(before, random))
        try:
            assert plain(kind.load(copy)) == whole
        except UnbakeError as error:
            refused += name in str(error)
        file.write_bytes(before)
    assert refused > 25


@pytest.mark.parametrize("name", [name for name in FORMATS if (RELEASED / name).is_dir()])
def test_any_index_is_read_or_refused(name, tmp_path):
    kind, random, refused = FORMATS[name], np.random.default_rng(2), 0
    index = shutil.copytree(RELEASED / name, tmp_path / name) / kind.index
    before = index.read_bytes()
    for turn in range(60):
        index.write_bytes((spoilt_json if turn % 3 else spoilt_bytes)(before, random))
        try:
            content = kind.load(index.parent)
            if kind is BUNDLE:
                flatten(content)
        except UnbakeError:
            refused += 1
    assert refused > 20


def test_any_lights_file_is_read_or_refused(tmp_path):
    lamps, random, path = (
        BUNDLE.load(RELEASED / "bundle-2").lamps,
        np.random.default_rng(3),
        tmp_path / "l.json",
    )
    write_lights(path, Lighting(lamps, {"": (1.0, 1.0, 1.0)}))
    before, read = path.read_bytes(), 0
    for turn in range(400):
        path.write_bytes((spoilt_json if turn % 3 else spoilt_bytes)(before, random))
        with contextlib.suppress(UnbakeError):
            read += all(np.isfinite(lamp.power).all() for lamp in read_lights(path, {"": (1, 1, 1)}).lamps)
    assert 20 < read < 300


def test_any_line_of_the_protocol_is_read_or_refused():
    box, random = lit_box(), np.random.default_rng(4)
    for value in (
        Job(RecoverJob("/ä b", {"カメラ\n": "x.exr"}, RecoverSettings())),
        Job(bake=BakeJob("a", "b", RadiositySettings())),
        Request(1, Lighting(BUNDLE.load(RELEASED / "bundle-2").lamps)),
        Look(1, box.cameras[0], box.film),
        Message("progress", "\0\u2028", 0.5, 3.0),
    ):
        line = encode(value)
        assert line.count(b"\n") == 1 and from_json(type(value), json.loads(line)) == value
        for turn in range(200):
            spoilt = (spoilt_json if turn % 3 else spoilt_bytes)(line, random)
            assert isinstance(decode_message(spoilt), Message | None)
            with contextlib.suppress(ValueError, UnbakeError):
                assert isinstance(from_json(type(value), json.loads(spoilt)), type(value))
    assert decode_message(b"[" * 100_000) is None


def test_a_name_in_an_index_cannot_lead_out_of_its_folder(tmp_path):
    folder = shutil.copytree(RELEASED / "bundle-1", tmp_path / "bundle")
    (folder / "00000.npy").rename(tmp_path / "outside.npy")
    index = folder / "scene.json"
    index.write_text(index.read_text().replace("00000.npy", "../outside.npy"))
    with pytest.raises(UnbakeError, match="damaged"):
        BUNDLE.load(folder)


def huge_png(path):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = chunk(b"IHDR", struct.pack(">2I5B", 20_000, 20_000, 8, 2, 0, 0, 0))
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(99))) + chunk(b"IEND", b"")
    )
    read_image(path)


def huge_array(path):
    shutil.copytree(RELEASED / "bundle-1", path)
    with (path / "00000.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 3)}
        )
    BUNDLE.load(path)


def huge_archive(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(PROXY.index, "{}")
        archive.infolist()[0].file_size = 2 * limits.STORED_BYTES
    PROXY.load(path)


def many_triangles(_):
    box = lit_box()
    dense = replace(box.meshes[0], triangles=np.zeros((50_000, 3), np.int32))
    flatten(replace(box, meshes=[dense], instances=box.instances[:1] * 1001))


def deep_json(path):
    path.write_text('{"lights": ' + "[" * 70 + "]" * 70 + "}")
    read_lights(path, {})


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (huge_png, "300 megapixels"),
        (huge_array, "cut short"),
        (huge_archive, "beyond the limit"),
        (many_triangles, "50,050,000 triangles"),
        (deep_json, "more than 64 deep"),
        (lambda path: load_photos(lit_box(), dict.fromkeys(range(20_001), path), 1e6, None), "20,001 photos"),
    ],
)
def test_what_is_beyond_a_limit_is_refused_before_it_takes_memory(tmp_path, attempt, words):
    tracemalloc.start()
    try:
        with pytest.raises(UnbakeError, match=words):
            attempt(tmp_path / "file.png")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
