"""How each program wants its maps: their packing, their normals and their names. docs/exporting.md has the sources."""

from dataclasses import dataclass
from typing import Literal

PresetName = Literal["plain", "gltf", "unreal", "unity", "substance"]
ImageFormat = Literal["png", "tiff", "exr"]
Normals = Literal["opengl", "directx"]  # whether a normal map's green grows with v, or against it

SUFFIXES = {"png": ".png", "tiff": ".tif", "exr": ".exr"}
# The maps of a material, with their number of channels.
CHANNELS = {
    "base_color": 3,
    "roughness": 1,
    "metallic": 1,
    "normal": 3,
    "occlusion": 1,
    "coverage": 1,
    "emission": 3,
    "alpha": 1,
}
COLORS = (
    "base_color",
    "emission",
)  # are sRGB-encoded, unless the file is an EXR; the others are plain numbers
SMOOTHNESS = "smoothness"  # in place of a map: one minus the roughness
UNUSED = "unused"  # likewise: a black channel


@dataclass(frozen=True)
class Preset:
    title: str
    # By the end of a file's name: the maps in its channels. The file is left out where the first of them is, and
    # an alpha is left out where a material has none.
    files: dict[str, tuple[str, ...]]
    normals: Normals = "opengl"
    bits: int = 8
    prefix: str = ""  # of a texture's name
    mesh_name: str = "{}.fbx"
    reads_udim: bool = True  # if not, the mesh gets a material for each tile

    def files_of(self, maps: set[str]) -> dict[str, tuple[str, ...]]:
        """For a material with these maps."""
        return {
            ending: tuple(name for name in packed if name != "alpha" or name in maps)
            for ending, packed in self.files.items()
            if packed[0] in maps
        }

    def ending_with(self, name: str) -> str:
        """Of the file that holds a map."""
        return next(ending for ending, packed in self.files.items() if name in packed)

    def file_name(self, material: str, ending: str, udim: int, image_format: str) -> str:
        return f"{self.prefix}{material}_{ending}{f'.{udim}' if udim else ''}{SUFFIXES[image_format]}"


_OCCLUSION_ROUGHNESS_METALLIC = ("occlusion", "roughness", "metallic")
PRESETS = {
    "plain": Preset("Plain", {name: (name,) for name in CHANNELS}, bits=16),
    "gltf": Preset(
        "glTF",
        {
            "baseColor": ("base_color", "alpha"),
            "occlusionRoughnessMetallic": _OCCLUSION_ROUGHNESS_METALLIC,
            "normal": ("normal",),
            "emissive": ("emission",),
            "coverage": ("coverage",),
        },
        mesh_name="{}.glb",
        reads_udim=False,
    ),
    "unreal": Preset(
        "Unreal",
        {
            "BaseColor": ("base_color", "alpha"),
            "ORM": _OCCLUSION_ROUGHNESS_METALLIC,
            "Normal": ("normal",),
            "Emissive": ("emission",),
            "Coverage": ("coverage",),
        },
        normals="directx",
        prefix="T_",
        mesh_name="SM_{}.fbx",
    ),
    "unity": Preset(
        "Unity",
        {
            "BaseColor": ("base_color", "alpha"),
            "MaskMap": ("metallic", "occlusion", UNUSED, SMOOTHNESS),
            "Normal": ("normal",),
            "Emission": ("emission",),
            "Coverage": ("coverage",),
        },
        reads_udim=False,
    ),
    "substance": Preset(
        "Substance",
        {
            "BaseColor": ("base_color",),
            "Roughness": ("roughness",),
            "Metallic": ("metallic",),
            "normal_base": ("normal",),
            "ambient_occlusion": ("occlusion",),
            "Emissive": ("emission",),
            "Opacity": ("alpha",),
            "Coverage": ("coverage",),
        },
        normals="directx",
        bits=16,
    ),
}
