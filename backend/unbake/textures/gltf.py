"""The shipped mesh as a binary glTF 2.0 file, whose materials refer to the maps beside it.

Blender's exporter would put copies of the images inside, after decoding each.
"""

import json
import struct
from collections import defaultdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from .. import __version__
from ..formats.asset import Asset, Look, Part
from ..formats.capture import Z_UP_FROM_Y_UP
from ..formats.presets import PRESETS
from .surface import unit

# The specification's codes.
FLOAT = 5126
UNSIGNED_INT = 5125
ARRAY_BUFFER = 34962
ELEMENT_ARRAY_BUFFER = 34963
LINEAR = 9729
LINEAR_MIPMAP_LINEAR = 9987
EMISSIVE_STRENGTH = "KHR_materials_emissive_strength"
ALIGNMENT = 4  # bytes, of a chunk
ATTRIBUTES = {
    "POSITION": slice(0, 3),
    "NORMAL": slice(3, 6),
    "TANGENT": slice(6, 10),
    "TEXCOORD_0": slice(10, 12),
}


def _vertices(part: Part) -> np.ndarray:
    """(triangles, 3, 12), with Y up and with v growing downwards."""
    turn = Z_UP_FROM_Y_UP[:3, :3].astype(np.float32)
    # A face without area has no frame, and a validator wants unit vectors all the same.
    normals, tangents = (
        np.where(np.abs(vectors).sum(2, keepdims=True) > 0, unit(vectors), fallback)
        for vectors, fallback in ((part.normals, (0, 0, 1)), (part.tangents[..., :3], (1, 0, 0)))
    )
    columns = [part.positions[part.triangles] @ turn, normals @ turn, tangents @ turn, part.tangents[..., 3:]]
    return np.nan_to_num(np.dstack([*columns, part.uv * (1, -1) + (0, 1)]).astype(np.float32)) + np.float32(0)


class _Document:
    def __init__(self, asset: Asset) -> None:
        self.asset, self.buffer = asset, bytearray()
        self.lists: dict[str, list[Any]] = defaultdict(list)
        self._materials: dict[tuple[int, int], int] = {}

    def add(self, kind: str, **entry: Any) -> int:
        self.lists[kind].append(entry)
        return len(self.lists[kind]) - 1

    def accessor(self, values: np.ndarray, **more: Any) -> int:
        """Of (n, k) floats, or of (n,) indices."""
        indices = values.ndim == 1
        target = ELEMENT_ARRAY_BUFFER if indices else ARRAY_BUFFER
        view = self.add(
            "bufferViews", buffer=0, byteOffset=len(self.buffer), byteLength=4 * values.size, target=target
        )
        self.buffer += values.astype("<u4" if indices else "<f4").tobytes()
        component, kind = (UNSIGNED_INT, "SCALAR") if indices else (FLOAT, f"VEC{values.shape[1]}")
        return self.add(
            "accessors", bufferView=view, componentType=component, count=len(values), type=kind, **more
        )

    def texture(self, look: Look, udim: int, name: str) -> dict[str, int]:
        preset = PRESETS["gltf"]
        image = self.add(
            "images", uri=quote(preset.file_name(look.name, preset.ending_with(name), udim, "png"))
        )
        self.lists["samplers"] = [{"magFilter": LINEAR, "minFilter": LINEAR_MIPMAP_LINEAR}]
        return {"index": self.add("textures", source=image, sampler=0)}

    def _textured(self, look: Look, udim: int) -> dict[str, Any]:
        color, packed = self.texture(look, udim, "base_color"), self.texture(look, udim, "roughness")
        material: dict[str, Any] = {
            "pbrMetallicRoughness": {"baseColorTexture": color, "metallicRoughnessTexture": packed},
            "occlusionTexture": packed,
            "normalTexture": self.texture(look, udim, "normal"),
        }
        if self.asset.has(look, "alpha"):
            looks = self.asset.scan.looks if self.asset.target else [look]
            veiled = any("alpha" in one.sources and one.sources["alpha"].constant for one in looks)
            material["alphaMode"] = "BLEND" if veiled else "MASK"
        if self.asset.has(look, "emission"):
            strength = self.asset.emission_strength(look)
            material["emissiveTexture"] = self.texture(look, udim, "emission")
            material["emissiveFactor"] = [min(strength, 1.0)] * 3
            if strength > 1:
                material["extensions"] = {EMISSIVE_STRENGTH: {"emissiveStrength": strength}}
                self.lists["extensionsUsed"] = [EMISSIVE_STRENGTH]
        return material

    def material(self, index: int, udim: int) -> int:
        """glTF knows no UDIM, so each tile has its own."""
        if (index, udim) not in self._materials:
            look = self.asset.shipped.looks[index]
            entries = self._textured(look, udim) if look.tiles else _plain(look)
            name = f"{look.name}_{udim}" if udim else look.name
            self._materials[index, udim] = self.add("materials", name=name, doubleSided=True, **entries)
        return self._materials[index, udim]

    def primitive(self, corners: np.ndarray, material: int) -> dict[str, Any]:
        rows = np.ascontiguousarray(corners).reshape(-1, corners.shape[2])
        _, first, indices = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), True, True)
        order = np.argsort(first)  # as the faces meet them, which a GPU's cache likes
        vertices, positions = rows[first[order]], rows[:, ATTRIBUTES["POSITION"]]
        bounds = {"min": positions.min(0).tolist(), "max": positions.max(0).tolist()}
        attributes = {
            name: self.accessor(vertices[:, columns], **(bounds if name == "POSITION" else {}))
            for name, columns in ATTRIBUTES.items()
        }
        return {
            "attributes": attributes,
            "indices": self.accessor(np.argsort(order)[indices]),
            "material": material,
        }

    def node(self, part: Part) -> int:
        vertices = _vertices(part)
        primitives = [
            self.primitive(vertices[(part.look == look) & (part.tile == udim)], self.material(look, udim))
            for look, udim in np.unique(np.c_[part.look, part.tile], axis=0).tolist()
        ]
        matrix = Z_UP_FROM_Y_UP.T @ np.reshape(part.world_from_object, (4, 4)) @ Z_UP_FROM_Y_UP
        placed = {} if (matrix == np.eye(4)).all() else {"matrix": matrix.T.ravel().tolist()}
        mesh = self.add("meshes", name=part.name, primitives=primitives)
        return self.add("nodes", name=part.name, mesh=mesh, **placed)


def _plain(look: Look) -> dict[str, Any]:
    color, roughness, metallic = (
        np.clip(look.sources[name].constant, 0, 1).tolist()
        for name in ("base_color", "roughness", "metallic")
    )
    factors = {
        "baseColorFactor": [*color, 1.0],
        "roughnessFactor": roughness[0],
        "metallicFactor": metallic[0],
    }
    return {"pbrMetallicRoughness": factors}


def write_glb(asset: Asset, path: Path) -> None:
    document = _Document(asset)
    scene = document.add("scenes", nodes=[document.node(part) for part in asset.shipped.parts])
    document.add("buffers", byteLength=len(document.buffer))
    about = {"version": "2.0", "generator": f"Unbake {__version__}"}
    text = json.dumps({"asset": about, "scene": scene, **document.lists}, separators=(",", ":")).encode()
    chunks = {b"JSON": text + b" " * (-len(text) % ALIGNMENT), b"BIN\0": bytes(document.buffer)}
    body = b"".join(struct.pack("<I4s", len(content), kind) + content for kind, content in chunks.items())
    header = struct.Struct("<4sII")
    path.write_bytes(header.pack(b"glTF", 2, header.size + len(body)) + body)
