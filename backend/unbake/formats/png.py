"""Writing a PNG strip by strip, and reading it so, so that a 16K texture needs little memory beside its pixels.

Blender's own writer would apply whatever colour management is active, and needs the image as floats.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import numpy as np

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOR_TYPES = {1: 0, 3: 2, 4: 6}  # by the number of channels
HEADER = struct.Struct(">IIBBBBB")  # width, height, bits, colour type, compression, filtering, interlacing
UP = 2  # the filter that takes the row above from each row
STRIP_BYTES = 1 << 21  # large enough that starting the compression anew costs nothing
MOST_THREADS = 8  # each holds a few copies of a strip
LONGEST_SIDE = 1 << 15  # texels; a header that claims more is not believed
ZLIB_HEADER = b"\x78\x01"
LAST_BLOCK = b"\x03\x00"  # an empty one, which ends a deflate stream


class ForeignPng(Exception):
    """It is not a whole 16-bit file without alpha as `write_png` makes them, so it needs a full decoder."""


def _chunk(kind: bytes, content: bytes) -> bytes:
    checksum = zlib.crc32(content, zlib.crc32(kind))
    return b"".join([struct.pack(">I", len(content)), kind, content, struct.pack(">I", checksum)])


def _strip(rows: np.ndarray, start: int, count: int) -> tuple[np.ndarray, bytes]:
    """Filtered, and as deflate blocks that any other strip's may follow."""
    part = np.ascontiguousarray(rows[max(start - 1, 0) : start + count], rows.dtype.newbyteorder(">"))
    octets = part.reshape(len(part), -1).view(np.uint8)
    if not start:
        octets = np.vstack([np.zeros_like(octets[:1]), octets])
    filtered = np.full((len(octets) - 1, octets.shape[1] + 1), UP, np.uint8)
    np.subtract(octets[1:], octets[:-1], out=filtered[:, 1:])
    # A search for repeats finds next to nothing in a photo's noise, and takes most of the time.
    deflate = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return filtered, deflate.compress(filtered.data) + deflate.flush(zlib.Z_SYNC_FLUSH)


def write_png(path: Path, pixels: np.ndarray) -> None:
    """`pixels` are uint8 or uint16, bottom row first, with 1, 3 or 4 channels."""
    rows = np.atleast_3d(pixels)[::-1]
    height, width, channels = rows.shape
    count = max(STRIP_BYTES // rows[0].nbytes, 1)
    starts, threads = range(0, height, count), min(os.cpu_count() or 1, MOST_THREADS)
    header = HEADER.pack(width, height, 8 * rows.itemsize, COLOR_TYPES[channels], 0, 0, 0)
    checksum = zlib.adler32(b"")
    with path.open("wb") as file, ThreadPoolExecutor(threads) as pool:
        file.write(SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", ZLIB_HEADER))
        for first in range(0, len(starts), threads):
            batch = starts[first : first + threads]
            for filtered, blocks in pool.map(lambda start: _strip(rows, start, count), batch):
                checksum = zlib.adler32(filtered.data, checksum)
                file.write(_chunk(b"IDAT", blocks))
        file.write(_chunk(b"IDAT", LAST_BLOCK + struct.pack(">I", checksum)) + _chunk(b"IEND", b""))


def _read_chunk(file: IO[bytes], kind: bytes) -> bytes:
    start = file.read(8)
    length = int.from_bytes(start[:4])
    if start[4:] != kind or length > 2 * STRIP_BYTES:
        raise ForeignPng
    content = file.read(length)
    if file.read(4) != struct.pack(">I", zlib.crc32(content, zlib.crc32(kind))):
        raise ForeignPng
    return content


def _word_strips(file: IO[bytes], width: int, height: int, channels: int, rows: int) -> Iterator[np.ndarray]:
    inflate, above = zlib.decompressobj(), np.zeros(2 * width * channels, np.uint8)
    inflate.decompress(ZLIB_HEADER)
    for first in range(0, height, rows):
        data, size = bytearray(), min(rows, height - first) * (len(above) + 1)
        while len(data) < size:
            try:
                data += inflate.decompress(
                    inflate.unconsumed_tail or _read_chunk(file, b"IDAT"), size - len(data)
                )
            except zlib.error as error:
                raise ForeignPng from error
        filtered = np.frombuffer(data, np.uint8).reshape(-1, len(above) + 1)
        if (filtered[:, 0] != UP).any():
            raise ForeignPng
        octets = filtered[:, 1:].copy()
        for row in octets:
            row += above
            above = row
        yield octets.view(">u2").reshape(-1, width, channels)


def read_word_strips(file: IO[bytes], rows: int) -> tuple[tuple[int, int], Iterator[np.ndarray]]:
    """Its width and height, and its (rows, width, channels) strips from the top. Either may raise ForeignPng."""
    if file.read(len(SIGNATURE)) != SIGNATURE or len(header := _read_chunk(file, b"IHDR")) != HEADER.size:
        raise ForeignPng
    width, height, *kind = HEADER.unpack(header)
    channels = next((n for n in (1, 3) if kind == [16, COLOR_TYPES[n], 0, 0, 0]), 0)
    fits = 0 < min(width, height) <= max(width, height) <= LONGEST_SIDE
    if not (channels and fits) or _read_chunk(file, b"IDAT") != ZLIB_HEADER:
        raise ForeignPng
    return (width, height), _word_strips(file, width, height, channels, rows)
