"""What Blender hands over for an export of textures: a result's meshes, and its materials as image files.

It lives only as long as the job. Its folder holds the index, the images as Blender had them, and the master.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .presets import ImageFormat, PresetName
from .store import FolderFormat

MESH_SUFFIXES = (".glb", ".gltf", ".obj", ".ply", ".fbx", ".usd", ".usda", ".usdc", ".usdz", ".blend")


@dataclass(frozen=True)
class Order:
    """The options that Blender needs to know."""

    preset: PresetName = "plain"
    image_format: ImageFormat = "png"
    with_mesh: bool = True
    size: int = 0
    onto: str = ""  # the file of the mesh to bake to
    onto_object: str = ""  # an object of that file, or else of the scene


@dataclass(frozen=True)
class Source:
    """Where one map's values are."""

    constant: tuple[float, ...] = ()  # linear, in place of files
    files: dict[str, str] = field(default_factory=dict)  # by UDIM number, or under "0"
    srgb: bool = False  # whether the files' colours are encoded
    channel: int = -1  # that holds a number; -1 is the luminance
    has_gaps: bool = False  # the files are bakes, and their alpha says which texels lie on a face


@dataclass(frozen=True)
class Look:
    """A material. Those of a target have only their name and tiles."""

    name: str  # fit for a file's, and distinct
    tiles: tuple[int, ...] = (0,)  # UDIM numbers, or 0 for a plain image. Without any, it gets no maps.
    sources: dict[str, Source] = field(default_factory=dict)  # by map
    emission_strength: float = 0.0
    master_tiles: dict[str, int] = field(default_factory=dict)  # by UDIM number, into `Master.tiles`
    edited: bool = False  # whether its base colour is no longer the delivered one


@dataclass(frozen=True)
class Part:
    """An object's evaluated mesh, in its own coordinates."""

    name: str
    world_from_object: tuple[float, ...]  # 4x4, row by row
    positions: np.ndarray  # (vertices, 3) float32
    triangles: np.ndarray  # (triangles, 3) int32
    normals: np.ndarray  # (triangles, 3, 3) float32
    tangents: np.ndarray  # (triangles, 3, 4) float32: MikkTSpace's, and the sign of the bitangent
    uv: np.ndarray  # (triangles, 3, 2) float32, within its tile
    look: np.ndarray  # (triangles,) int32
    tile: np.ndarray  # (triangles,) int32: one of its look's


@dataclass(frozen=True)
class Model:
    name: str  # fit for a file's
    parts: list[Part]
    looks: list[Look]


@dataclass(frozen=True)
class Asset:
    scan: Model
    target: Model | None = None
    # Each a 4x4, row by row: where the coordinates of a target's file may lie in the world, the likeliest first.
    placements: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def shipped(self) -> Model:
        """The one whose UVs the maps are for."""
        return self.target or self.scan

    def has(self, look: Look, name: str) -> bool:
        """Whether a look of the shipped model gets a map that not every material has."""
        looks = [one for one in self.scan.looks if one.tiles] if self.target else [look]
        return any(one.master_tiles if name == "coverage" else name in one.sources for one in looks)

    def maps_of(self, look: Look) -> set[str]:
        optional = {name for name in ("coverage", "emission", "alpha") if self.has(look, name)}
        return {"base_color", "roughness", "metallic", "normal", "occlusion"} | optional

    def emission_strength(self, look: Look) -> float:
        """What a shipped look's emission map is to be multiplied by."""
        return max(one.emission_strength for one in (self.scan.looks if self.target else [look]))


@dataclass(frozen=True)
class AssetFolder:
    path: Path

    @property
    def index(self) -> Path:
        return self.path / "asset"

    @property
    def images(self) -> Path:
        return self.path / "images"

    @property
    def master(self) -> Path:
        return self.path / "master"

    @property
    def fbx(self) -> Path:
        return self.path / "mesh.fbx"


ASSET = FolderFormat(Asset, "asset", "asset.json", 1, "Export the textures again.")
