"""What a material shows, as files. An image is copied as it is stored, and any other nodes are baked."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unbake.formats.asset import Look, Source
from unbake.formats.presets import COLORS

from .. import colors
from ..export.materials import holes_are_second, shader_sockets
from ..export.nodes import NeedsBaking, output_node, source
from ..image_files import tile_numbers, write_image_files
from ..meshes import corner_uv, render_uv_map
from ..writeback import master
from .baking import LookBaker
from .pieces import Piece

ALPHA = 3  # an image's channel
MAPS = ("base_color", "roughness", "metallic", "normal", "emission", "alpha")  # that a shader has sockets for


def _image_nodes(socket: Any) -> Iterator[Any]:
    """That feed a socket, the nearest first."""
    waiting, seen = [socket], set()
    while waiting:
        if (output := source(waiting.pop(0))) and output.node not in seen:
            seen.add(output.node)
            if output.node.type == "TEX_IMAGE" and output.node.image:
                yield output.node
            waiting += output.node.inputs


def _uv_name(node: Any) -> str | None:
    """Of the UV map that an image node reads as it is. The one that Blender renders with has an empty name."""
    output = source(node.inputs["Vector"])
    if node.projection != "FLAT":
        return None
    if output is None or (output.node.type == "TEX_COORD" and output.identifier == "UV"):
        return ""
    return output.node.uv_map if output.node.type == "UVMAP" else None


def _leading_node(material: Any) -> Any:
    """The image node whose UVs and tiles all maps follow: the base colour's, if there is one."""
    if not output_node(material):
        return None
    sockets = [shader_sockets(material).get("base_color"), output_node(material).inputs["Surface"]]
    nodes = (node for socket in sockets if socket for node in _image_nodes(socket))
    return next((node for node in nodes if _uv_name(node) is not None), None)


def has_maps(material: Any) -> bool:
    return _leading_node(material) is not None


def _layer(mesh: Any, name: str) -> Any:
    return mesh.uv_layers.get(name) if name else render_uv_map(mesh)


def uv_of(piece: Piece, materials: list[Any]) -> np.ndarray:
    """For each corner, the UVs that its material reads, if that is one of these."""
    uv = np.zeros((len(piece.mesh.loops), 2), np.float32)
    for material in set(piece.used_materials()):
        name = _uv_name(_leading_node(material)) if material in materials else ""
        if layer := _layer(piece.mesh, name or ""):
            chosen = piece.corners_with(material)
            uv[chosen] = corner_uv(layer)[chosen]
    return uv


def _constant(name: str, socket: Any) -> Source:
    value = np.resize(np.array(socket.default_value), 3)
    return Source(colors.rgb(value) if name in COLORS else (float(value[0]),))


def plain_look(name: str, material: Any) -> Look:
    """Of a material that has not been recovered, and gets no maps."""
    sources = {"base_color": Source((0.8, 0.8, 0.8)), "roughness": Source((0.5,)), "metallic": Source((0.0,))}
    sockets = shader_sockets(material) if output_node(material) else {}
    return Look(name, (), sources | {key: _constant(key, sockets[key]) for key in sources if key in sockets})


@dataclass
class LookReader:
    folder: Path  # for the images
    size: int  # of a bake; 0 follows the material's images
    warnings: list[str]
    _files: dict[Any, dict[str, str]] = field(default_factory=dict)

    def read(self, name: str, material: Any, pieces: list[Piece]) -> Look:
        """`pieces` have that material, and still all their UV maps."""
        leader, sockets = _leading_node(material), shader_sockets(material)
        tiles = tuple(tile_numbers(leader.image))
        baker = LookBaker(material, [(x, uv_of(x, [material])) for x in pieces], leader.image, self.size)
        sources, strength = {}, self._strength(sockets)
        if "base_color" not in sockets:
            self.warnings.append(
                f"The material {material.name!r} is not one Principled BSDF, so it is approximated by its diffuse "
                "colour, roughness and normal."
            )
            sources = baker.bake_passes(self.folder / name)
        for key in (key for key in MAPS if key in sockets and not self._is_absent(key, sockets, strength)):
            try:
                sources[key] = self._source(key, material, sockets, leader, pieces[0].mesh)
            except NeedsBaking:
                sources[key], peak = baker.bake_input(key, self.folder / name)
                strength = peak if key == "emission" else strength
        self.warnings += baker.warnings
        known = {str(udim): index for udim, index in master.tiles_of(material).items()}
        edited = bool(known) and (
            master.is_edited(material)
            or source(sockets.get("base_color", leader.inputs[0])) != leader.outputs[0]
        )
        return Look(name, tiles, sources, strength if "emission" in sources else 0.0, known, edited)

    @staticmethod
    def _strength(sockets: dict[str, Any]) -> float:
        socket = sockets.get("strength")
        return 0.0 if socket is None else 1.0 if source(socket) else float(socket.default_value)

    @staticmethod
    def _is_absent(name: str, sockets: dict[str, Any], strength: float) -> bool:
        socket = sockets[name]
        if name == "emission":
            return not (strength > 0 and (source(socket) or any(socket.default_value[:3])))
        return not source(socket) and (name == "normal" or (name == "alpha" and socket.default_value == 1))

    def _source(self, name: str, material: Any, sockets: dict[str, Any], leader: Any, mesh: Any) -> Source:
        output, channel = source(sockets[name]), -1
        layer = _layer(mesh, _uv_name(leader) or "")
        if (name == "alpha" and holes_are_second(material)) or (
            name == "emission" and source(sockets["strength"])
        ):
            raise NeedsBaking
        if output is None:
            return _constant(name, sockets[name])
        if name == "normal":
            output = source(_plain_normal_map(output.node, mesh, layer).inputs["Color"])
        elif name not in COLORS and output.node.type == "SEPARATE_COLOR" and output.node.mode == "RGB":
            channel, output = list(output.node.outputs).index(output), source(output.node.inputs[0])
        node = output.node if output else None
        if not (node and node.type == "TEX_IMAGE" and node.image):
            raise NeedsBaking
        if output.identifier == "Alpha":
            channel = ALPHA
        space, uv_name = node.image.colorspace_settings, _uv_name(node)
        if (
            uv_name is None
            or _layer(mesh, uv_name) != layer
            or (node.image.source == "TILED") != (leader.image.source == "TILED")
            or not (space.is_data or space.name in colors.SRGB_NAMES + colors.LINEAR_NAMES)
            or (channel == ALPHA and (name in COLORS or name == "normal"))
        ):
            raise NeedsBaking
        srgb = space.name in colors.SRGB_NAMES and channel != ALPHA
        return Source(files=self._write(node.image), srgb=srgb, channel=channel)

    def _write(self, image: Any) -> dict[str, str]:
        if image not in self._files:
            written = write_image_files(image, self.folder)
            self._files[image] = {str(udim): path.name for udim, path in written.items()}
        return self._files[image]


def _plain_normal_map(node: Any, mesh: Any, layer: Any) -> Any:
    """The node, if it passes its colours on as they are."""
    if (
        node.type != "NORMAL_MAP"
        or node.space != "TANGENT"
        or getattr(node, "convention", "OPENGL") != "OPENGL"
        or source(node.inputs["Strength"])
        or node.inputs["Strength"].default_value != 1
        or _layer(mesh, node.uv_map) != layer
    ):
        raise NeedsBaking
    return node
