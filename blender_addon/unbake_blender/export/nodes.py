"""Reading the node chains that the tracer can follow by itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Euler, Matrix

from unbake.formats.bundle import COLOR_ATTRIBUTE, LUMA, NO_TEXTURE, Input, Texture, TextureTile
from unbake.formats.limits import TRACED_TEXELS

from .. import colors
from ..image_files import tile_path
from ..state import node_tree
from .images import half, in_one_encoding, read_tiles, with_alpha_as_used

AS_IT_IS = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)  # a transform of UVs


class NeedsBaking(Exception):
    """This is more than a plain material's inputs can hold."""


def source(socket: Any) -> Any:
    """The output that feeds a socket, past reroutes and muted nodes; None if there is none."""
    links = [link for link in socket.links if link.is_valid and not link.is_muted]
    if not links:
        return None
    output = links[0].from_socket
    if output.node.type == "REROUTE":
        return source(output.node.inputs[0])
    if output.node.mute:
        return next(
            (source(k.from_socket) for k in output.node.internal_links if k.to_socket == output), None
        )
    return output


def output_node(owner: Any) -> Any:
    tree = node_tree(owner)
    return tree.get_output_node("CYCLES") if tree else None


def all_nodes(tree: Any, seen: set[Any] | None = None) -> Iterator[Any]:
    """Also those in its groups, each group once."""
    seen = set() if seen is None else seen
    if tree and tree not in seen:
        seen.add(tree)
        for node in tree.nodes:
            yield node
            yield from all_nodes(getattr(node, "node_tree", None), seen)


def has_own_mapping(node: Any) -> bool:
    """Whether a texture node transforms its vector, as its sidebar lets it."""
    if (own := getattr(node, "texture_mapping", None)) is None:
        return False
    moves = any(own.translation) or any(own.rotation) or tuple(own.scale) != (1, 1, 1)
    return moves or (own.mapping_x, own.mapping_y, own.mapping_z) != ("X", "Y", "Z")


def is_readable_image(image: Any) -> bool:
    return bool(image and image.source in ("FILE", "GENERATED", "TILED") and colors.is_readable(image))


def surface_socket(material: Any) -> tuple[Any, Any]:
    """The input that takes a material's main shader, and the Mix Shader that cuts holes in it, if any."""
    socket = output_node(material).inputs["Surface"]
    mix = source(socket)
    if mix and mix.node.type == "MIX_SHADER":
        for hole, solid in ((1, 2), (2, 1)):
            shader = source(mix.node.inputs[hole])
            if shader and shader.node.type == "BSDF_TRANSPARENT":
                return mix.node.inputs[solid], mix.node
    return socket, None


def scaled(value: Input, factor: float, offset: float = 0.0) -> Input:
    constant = tuple(c * factor + offset for c in value.constant)
    return Input(constant, value.texture, tuple(w * factor for w in value.weights))


@dataclass
class TextureStore:
    """The bundle's textures; an image is read once however often it is used."""

    warnings: list[str]
    full_size: bool = False  # however large an image is
    flat: bool = False  # every material is to be a plain one, and is baked to that where it is not
    textures: list[Texture] = field(default_factory=list)
    _indices: dict[tuple[Any, ...], int] = field(default_factory=dict)

    def add(self, texture: Texture) -> int:
        self.textures.append(replace(texture, pixels=half(texture.pixels)))
        return len(self.textures) - 1

    def table(self, table: Texture) -> int:
        """Of a node. Equal names mean equal tables."""
        if (table.name,) not in self._indices:
            self._indices[(table.name,)] = self.add(table)
        return self._indices[(table.name,)]

    def _report_missing(self, image: Any, user: str, tile: int = 0) -> None:
        path = image and tile_path(bpy.path.abspath(image.filepath, library=image.library), tile)
        what = f"{image.name!r} ({path})" if image else "in a node"
        self.warnings.append(
            f"The image {what} of {user} is missing; grey stands in. Use File > External Data > Find Missing Files."
        )

    def is_missing(self, image: Any, user: str) -> bool:
        is_animated = image and image.source in ("SEQUENCE", "MOVIE")  # only a render gives those a size
        if is_animated and Path(bpy.path.abspath(image.filepath, library=image.library)).is_file():
            return False
        if image and all(image.size):
            return False
        self._report_missing(image, user)
        return True

    def index(self, node: Any, user: str, transform: tuple[float, ...] = AS_IT_IS) -> int:
        """NO_TEXTURE if all of its image is missing."""
        extension: Any = getattr(node, "extension", "REPEAT")
        image, sampling = node.image, (extension, node.interpolation == "Closest", transform)
        alpha_is_read = "Alpha" in node.outputs and node.outputs["Alpha"].is_linked
        for key in (image, *sampling), (image, *sampling, alpha_is_read):
            if key in self._indices:
                return self._indices[key]
        read = read_tiles(image, math.inf if self.full_size else TRACED_TEXELS)
        for number in (number for number, tile in read.items() if tile is None):
            self._report_missing(image, user, number)
        if not (tiles := in_one_encoding({number: tile for number, tile in read.items() if tile})):
            return NO_TEXTURE
        if (factor := max(tile.factor for tile in tiles.values())) > 1:
            self.warnings.append(
                f"To save memory, light is traced with {image.name!r} at 1/{factor} of its width and height. "
                "The image itself stays as it is."
            )
        if not self.flat and any((tile.pixels[..., 3] < 1).any() for tile in tiles.values()):
            tiles = {number: with_alpha_as_used(tile, image, alpha_is_read) for number, tile in tiles.items()}
            self._indices[image, *sampling, alpha_is_read] = len(self.textures)
        else:
            self._indices[image, *sampling] = len(self.textures)
        (number, first), *rest = tiles.items()
        further = tuple(TextureTile(other, tile.pixels) for other, tile in rest)
        self.textures.append(Texture(image.name, first.pixels, *sampling, first.srgb, number, further))
        return len(self.textures) - 1


class DryStore(TextureStore):
    """It reads no pixels."""

    def index(self, node: Any, user: str, transform: tuple[float, ...] = AS_IT_IS) -> int:
        return 0


@dataclass
class NodeReader:
    """Reads one material. All its textures must share a UV map, and it may use one colour attribute."""

    store: TextureStore
    owner: str
    render_uv_map: str  # the one meant where a node names none
    uv_map: str | None = None
    attribute: str | None = None

    def color(self, socket: Any) -> Input:
        output = source(socket)
        if output is None or output.node.type in ("RGB", "VALUE"):
            return Input(colors.rgb(np.resize(np.array((output or socket).default_value), 3)))
        if output.identifier != "Color":
            raise NeedsBaking
        texture = self._texture(output.node)
        return (
            Input((0.5,) * 3) if texture == NO_TEXTURE else Input((0.0,) * 3, texture, (1.0, 1.0, 1.0, 0.0))
        )

    def number(self, socket: Any) -> Input:
        output = source(socket)
        if output is None or output.node.type == "VALUE":
            return Input((float((output or socket).default_value),))
        node = output.node
        if node.type == "MATH" and node.operation == "MULTIPLY" and not node.use_clamp:
            return self.product(self.number(node.inputs[0]), self.number(node.inputs[1]))
        if node.type == "SEPARATE_COLOR" and node.mode == "RGB":
            return self._channel(self.color(node.inputs[0]), np.eye(3)[list(node.outputs).index(output)])
        if output.identifier == "Alpha":
            texture = self._texture(node)
            return Input((1.0,)) if texture == NO_TEXTURE else Input((0.0,), texture, (0.0, 0.0, 0.0, 1.0))
        return self._channel(self.color(socket), np.array(LUMA))

    def normal(self, socket: Any) -> tuple[Input, float]:
        """The tangent-space normal and its strength."""
        output = source(socket)
        if output is None:
            return Input((0.0, 0.0, 1.0)), 1.0
        node = output.node
        if node.type != "NORMAL_MAP" or node.space != "TANGENT" or source(node.inputs["Strength"]):
            raise NeedsBaking
        if getattr(node, "convention", "OPENGL") != "OPENGL":
            raise NeedsBaking
        self._use("uv_map", node.uv_map or self.render_uv_map)
        return scaled(self.color(node.inputs["Color"]), 2, -1), max(node.inputs["Strength"].default_value, 0)

    @staticmethod
    def product(value: Input, factor: Input) -> Input:
        if factor.texture == NO_TEXTURE:
            return scaled(value, factor.constant[0])
        if value.texture == NO_TEXTURE and len(value.constant) == 1:
            return scaled(factor, value.constant[0])
        raise NeedsBaking

    @staticmethod
    def _channel(color: Input, weights: np.ndarray) -> Input:
        return Input(
            (float(weights @ color.constant),), color.texture, (*(weights * color.weights[:3]).tolist(), 0.0)
        )

    def _use(self, what: str, name: str) -> None:
        if getattr(self, what) not in (None, name):
            raise NeedsBaking
        setattr(self, what, name)

    def _texture(self, node: Any) -> int:
        if node.type == "VERTEX_COLOR":
            self._use("attribute", node.layer_name)
            return COLOR_ATTRIBUTE
        if node.type != "TEX_IMAGE" or node.projection != "FLAT":
            raise NeedsBaking
        if has_own_mapping(node) or not (self.store.flat or node.interpolation in ("Linear", "Closest")):
            raise NeedsBaking
        image = node.image
        if not is_readable_image(image):
            if self.store.is_missing(image, self.owner):
                return NO_TEXTURE
            raise NeedsBaking
        matrix = np.array(self._coordinates(node.inputs["Vector"], top=True))
        return self.store.index(node, self.owner, tuple(matrix[:2, [0, 1, 3]].ravel().tolist()))

    def _coordinates(self, socket: Any, top: bool = False) -> Any:
        """The transform from a UV map to this socket."""
        output = source(socket)
        node = output.node if output else None
        if node and node.type == "MAPPING" and node.vector_type == "POINT":
            inputs = [node.inputs[name] for name in ("Location", "Rotation", "Scale")]
            if any(map(source, inputs)):
                raise NeedsBaking
            location, rotation, scale = (tuple(i.default_value) for i in inputs)
            return Matrix.LocRotScale(location, Euler(rotation), scale) @ self._coordinates(
                node.inputs["Vector"]
            )
        if getattr(node, "from_instancer", False):
            raise NeedsBaking
        if node and node.type == "UVMAP":
            self._use("uv_map", node.uv_map or self.render_uv_map)
        elif (node.type == "TEX_COORD" and output.identifier == "UV") if node else top:
            self._use("uv_map", self.render_uv_map)
        else:
            raise NeedsBaking
        return Matrix.Identity(4)
