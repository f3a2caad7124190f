"""What a recovery delivers.

Indices refer to the bundle it was made from, and positions to the user's world. Images have their bottom row first.
A material's maps have the size of the fit, and `words` gives its base colour at the size that is delivered.
"""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .bundle import Lamp
from .color import WORD_A_BYTE, bytes_from_words
from .master import Master
from .origin import moved_points
from .plain import parse_json
from .store import DAMAGE, FolderFormat


def _remainder(words: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """It has 257 values, so the largest comes back too low by 1 in 65,535."""
    rest = (words - pixels * np.uint16(WORD_A_BYTE)).view(np.int16)
    return np.minimum(rest, np.iinfo(np.int8).max, out=rest).astype(np.int8)


@dataclass(frozen=True)
class RecoveredMaterial:
    source: int  # the bundle's material that it replaces
    own_uv: bool  # whether its textures read the meshes' own UV map instead of the new one
    base_color: np.ndarray  # (size, size, 3) uint8, sRGB
    roughness: np.ndarray  # (size, size) uint8
    metallic: np.ndarray  # (size, size) uint8
    emission: np.ndarray | None = None  # (size, size, 3) uint8, sRGB
    emission_strength: float = 0.0
    coverage: float = 0.0  # the share of its texels that a photo shows
    normal: np.ndarray | None = None  # (size, size, 3) uint8, in tangent space with Y up
    alpha: np.ndarray | None = None  # (size, size) uint8, 0 where the surface is cut out
    # By the name of a map: the int8 that, added to 257 times its bytes, gives its 16 bits. See `words`.
    remainders: dict[str, np.ndarray] = field(default_factory=dict)
    udim: int = 0  # the number of its UDIM tile, from 1001; 0 is a plain image
    udim_of: int = -1  # the index of the material whose images this is a further tile of
    full_size: np.ndarray | None = None  # (side, side, 3) uint16: the base colour with the photos' detail
    full_size_of: int = 0  # the CRC-32 of the `base_color` that it stands for, which a program may change

    def words(self, name: str) -> np.ndarray:
        """The map in the field of that name as uint16. Without a remainder, it has only the precision of its bytes."""
        if name == "base_color" and self.full_size is not None and self.full_size_of == self._checksum():
            return self.full_size
        pixels, remainder = getattr(self, name), self.remainders.get(name)
        words = pixels * np.uint16(WORD_A_BYTE)
        if remainder is not None and remainder.shape == pixels.shape:
            # A program may have replaced the bytes, so black and white must not wrap around.
            wraps = np.where(remainder < 0, pixels == 0, pixels == 255)
            np.add(words, remainder, out=words, where=~wraps, casting="unsafe")
        return words

    def _checksum(self) -> int:
        return zlib.crc32(self.base_color.tobytes())

    def with_full_size(self, words: np.ndarray) -> Self:
        return replace(self, full_size=words, full_size_of=self._checksum())

    def with_words(self, **maps: np.ndarray) -> Self:
        """With these uint16 maps, by the names of their fields."""
        pixels: dict[str, Any] = {name: bytes_from_words(words) for name, words in maps.items()}
        remainders = {name: _remainder(words, pixels[name]) for name, words in maps.items()}
        return replace(self, remainders=self.remainders | remainders, **pixels)


@dataclass(frozen=True)
class RecoveredMesh:
    mesh: int
    materials: tuple[int, ...]  # for each slot an index into Recovery.materials, or -1 to leave it
    uv: np.ndarray | None = None  # (triangles, 3, 2) float32: the new UV map, if it needs one


@dataclass(frozen=True)
class Recovery:
    materials: list[RecoveredMaterial]
    meshes: list[RecoveredMesh]
    world: np.ndarray | None = None  # (height, width, 3) float32; None where the light was known
    figures: dict[str, float] = field(default_factory=dict)
    lamps: list[Lamp] = field(default_factory=list)  # suns and point lamps that were found by their shadows
    report: str = ""  # an HTML page
    doubts: list[str] = field(default_factory=list)  # why the run believes that its own result is doubtful
    master: Master | None = None

    def moved(self, offset: ArrayLike) -> Self:
        return replace(self, lamps=[lamp.moved(offset) for lamp in self.lamps])


@dataclass(frozen=True)
class Pin:
    """A surface whose base colour the artist knows."""

    position: tuple[float, ...]
    color: tuple[float, ...]

    def moved(self, offset: ArrayLike) -> Self:
        return replace(self, position=moved_points(self.position, offset))


# Version 1 had no lamps, report or normal maps, and opens with none. Version 2 had no alpha or doubts.
# Version 3 had no remainders, full size, UDIM tiles or master.
RECOVERY = FolderFormat(Recovery, "recovery", "recovery.json", 4, "Run the recovery again.")


def read_doubts(folder: Path) -> list[str]:
    """Of a stored recovery, without loading its textures. One that is missing or damaged has none."""
    try:
        doubts = parse_json((folder / RECOVERY.index).read_bytes())["content"]["doubts"]
        return [doubt for doubt in doubts if isinstance(doubt, str)]
    except DAMAGE:
        return []
