"""A scene bundle's materials and their textures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from .shader import NO_TEXTURE, Graph
from .udim import FIRST_UDIM, udim_corners

COLOR_ATTRIBUTE = -2  # in place of a texture's index: the input reads the mesh's colours
MOSTLY = 0.5  # a material with more metallic or transmission than this counts as metal or glass
MIRROR_ROUGHNESS = 0.1  # a metal below this is a mirror; recovery fits nothing smoother


@dataclass(frozen=True)
class TextureTile:
    udim: int
    pixels: np.ndarray  # as a texture's, at a size of its own


@dataclass(frozen=True)
class Texture:
    name: str
    pixels: np.ndarray  # (height, width, 4) float16
    extension: Literal["REPEAT", "EXTEND", "CLIP", "MIRROR"] = "REPEAT"
    nearest: bool = False
    texture_from_uv: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)  # 2x3, row by row
    srgb: bool = False  # its colours are encoded, and decoded only after filtering, as Cycles does it
    udim: int = 0  # the number of the UDIM tile that `pixels` is; 0 is a plain image
    further: tuple[TextureTile, ...] = ()  # its other tiles. Where it has none, it is grey.

    def tiles(self) -> dict[int, np.ndarray]:
        """By UDIM number, or under 0."""
        return {self.udim: self.pixels} | {tile.udim: tile.pixels for tile in self.further}

    def tile(self, number: int) -> Self | None:
        """One UDIM tile as a plain texture in the same place; 0 is the first. A plain texture gives itself."""
        if not self.udim:
            return self
        if (pixels := self.tiles().get(number or FIRST_UDIM)) is None:
            return None
        matrix = np.reshape(self.texture_from_uv, (2, 3)) - np.c_[np.zeros((2, 2)), udim_corners(number)]
        return replace(
            self, pixels=pixels, texture_from_uv=tuple(matrix.ravel().tolist()), udim=0, further=()
        )

    def with_tiles(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With that change to the pixels of each tile."""
        further = tuple(replace(tile, pixels=change(tile.pixels)) for tile in self.further)
        return replace(self, pixels=change(self.pixels), further=further)


@dataclass(frozen=True)
class Input:
    """A colour is `constant + weights.rgb * texel.rgb`; a number is `constant + dot(weights, texel)`."""

    constant: tuple[float, ...]
    texture: int = NO_TEXTURE  # an index into Bundle.textures, NO_TEXTURE or COLOR_ATTRIBUTE
    weights: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)

    def is_zero(self) -> bool:
        return not any(self.constant) and (self.texture == NO_TEXTURE or not any(self.weights))


@dataclass(frozen=True)
class Material:
    """The inputs of a plain Principled BSDF, or else a graph.

    Beside a graph, `emission` is a constant factor on the graph's own, and the other inputs only summarise it.
    """

    name: str
    base_color: Input = Input((0.8, 0.8, 0.8))
    roughness: Input = Input((0.5,))
    metallic: Input = Input((0.0,))
    specular: Input = Input((0.5,))
    transmission: Input = Input((0.0,))
    alpha: Input = Input((1.0,))
    emission: Input = Input((0.0, 0.0, 0.0))  # radiance: colour times strength
    normal: Input = Input((0.0, 0.0, 1.0))  # a vector in tangent space
    normal_strength: float = 1.0
    ior: float = 1.5
    multiscatter: bool = True
    graph: Graph | None = None
    kept: Graph | None = None  # a plain Principled BSDF with what a recovered material keeps of `graph`

    def is_mirror_or_glass(self) -> bool:
        """Whether recovery leaves it alone: its look is made of the things around it."""
        plain = self.roughness.texture == self.metallic.texture == NO_TEXTURE
        mirror = (
            plain and self.metallic.constant[0] > MOSTLY and self.roughness.constant[0] < MIRROR_ROUGHNESS
        )
        return mirror or self.transmission.constant[0] > MOSTLY
