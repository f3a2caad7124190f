"""Baking what an artist has wired between a recovered image and its shader, in the layout of that image."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.asset import Source
from unbake.formats.color import srgb_from_linear, to_words
from unbake.formats.errors import UnbakeError
from unbake.formats.png import write_png
from unbake.formats.presets import COLORS
from unbake.formats.udim import udim_corners

from .. import colors
from ..export.bake import cycles_scene, emit_input, selected_in
from ..export.materials import holes_are_second
from ..image_files import tile_numbers
from ..meshes import MAX_UV_MAPS, get_array
from ..state import Scratch, enable_nodes
from .pieces import Piece

LARGEST = 8192  # texels a side; Cycles takes about 100 bytes for each
STRIP = 256  # rows that are converted at a time
PASSES = {"base_color": "DIFFUSE", "roughness": "ROUGHNESS", "normal": "NORMAL"}


@dataclass
class LookBaker:
    material: Any
    users: list[tuple[Piece, np.ndarray]]  # each with the UVs of its corners
    image: Any  # whose tiles and size the bakes have
    size: int  # their longer side at most, unless it is 0
    warnings: list[str] = field(default_factory=list)

    def bake_input(self, name: str, stem: Path) -> tuple[Source, float]:
        """Also returns what an emission has been divided by."""
        with Scratch() as scratch:
            material = scratch.own(self.material.copy())
            if name != "normal":
                emit_input(material, name)
            return self._bake(name, "NORMAL" if name == "normal" else "EMIT", material, stem)

    def bake_passes(self, stem: Path) -> dict[str, Source]:
        """For a shader that has no sockets of ours."""
        with Scratch() as scratch:
            material = scratch.own(self.material.copy())
            return {name: self._bake(name, kind, material, stem)[0] for name, kind in PASSES.items()}

    def _shape(self) -> tuple[int, int]:
        width, height = self.image.size
        if not width:
            raise UnbakeError(
                f"The image {self.image.name!r} is missing. Use File > External Data > Find Missing Files."
            )
        wanted = min(self.size or max(width, height), max(width, height))
        if wanted > LARGEST:
            self.warnings.append(
                f"The nodes of the material {self.material.name!r} are baked at {LARGEST} texels, which is the "
                "most. For its full size, plug its images straight into the shader."
            )
        scale = min(wanted, LARGEST) / max(width, height)
        return max(round(width * scale), 1), max(round(height * scale), 1)

    def _bake(self, name: str, kind: str, material: Any, stem: Path) -> tuple[Source, float]:
        if not hasattr(bpy.context.scene, "cycles"):
            raise UnbakeError("Cycles is turned off. Enable it in Preferences > Add-ons.")
        tiles, files = tile_numbers(self.image), {}
        # An emission is divided by the peak of all its tiles, so those are kept until that is known.
        kept = [self._tile(kind, material, udim) for udim in tiles] if name == "emission" else []
        peak = max([float(pixels[..., :3].max()) for pixels in kept], default=1.0) or 1.0
        stem.parent.mkdir(parents=True, exist_ok=True)
        for udim in tiles:
            pixels = kept.pop(0) if kept else self._tile(kind, material, udim)
            if name == "alpha" and holes_are_second(self.material):
                pixels[..., :3] = 1 - pixels[..., :3]
            files[str(udim)] = f"{stem.name}.baked.{name}.{udim}.png"
            write_png(stem.with_name(files[str(udim)]), _words(pixels, name in COLORS, peak))
        return Source(files=files, srgb=name in COLORS, has_gaps=True), peak

    def _tile(self, kind: str, material: Any, udim: int) -> np.ndarray:
        """RGBA, whose alpha is 0 off the faces."""
        with Scratch() as scratch:
            scene = cycles_scene(scratch, 1)
            image = bpy.data.images.new("Unbake scratch", *self._shape(), alpha=True, float_buffer=True)
            scratch.own(image).colorspace_settings.is_data = True
            image.generated_color = (0, 0, 0, 0)
            tree = enable_nodes(material)
            tree.nodes.active = target = tree.nodes.new("ShaderNodeTexImage")
            target.image, target.select = image, True
            scratch.callback(tree.nodes.remove, target)
            objects = [self._object(piece, uv, material, udim, scratch) for piece, uv in self.users]
            for obj in objects:
                scene.collection.objects.link(obj)
            with selected_in(scene, objects):
                # Without a margin, which one object would spread over another's texels.
                bpy.ops.object.bake(type=kind, pass_filter={"COLOR"}, margin=0, use_clear=False)
            return colors.read_pixels(image)

    def _object(self, piece: Piece, uv: np.ndarray, material: Any, udim: int, scratch: Scratch) -> Any:
        mesh = scratch.own(piece.mesh.copy())
        if len(mesh.uv_layers) >= MAX_UV_MAPS:
            mesh.uv_layers.remove([layer for layer in mesh.uv_layers if not layer.active_render][-1])
        # The faces of other materials go off the image.
        shifted = np.where(piece.corners_with(self.material)[:, None], uv - udim_corners(udim), -1)
        mesh.uv_layers.active = layer = mesh.uv_layers.new(name="Unbake scratch")
        layer.uv.foreach_set("vector", shifted.astype(np.float32).ravel())
        mesh.materials.clear()
        mesh.materials.append(material)
        mesh.polygons.foreach_set("material_index", get_array(mesh.polygons, "material_index", np.int32) * 0)
        obj = scratch.own(bpy.data.objects.new("Unbake scratch", mesh))
        obj.matrix_world = Matrix(piece.world_from_object.tolist())
        return obj


def _words(pixels: np.ndarray, is_color: bool, peak: float) -> np.ndarray:
    words = np.empty(pixels.shape, np.uint16)
    for first in range(0, len(pixels), STRIP):
        strip = pixels[first : first + STRIP]
        if is_color:
            strip[..., :3] = srgb_from_linear(colors.rec709(strip) / peak)
        words[first : first + STRIP] = to_words(strip)
    return words
