"""The job `textures`."""

import json
import math
import shutil
import tempfile
import typing
from dataclasses import dataclass
from pathlib import Path

from ..formats.asset import ASSET, AssetFolder, Order
from ..formats.bundle import listing
from ..formats.errors import UnbakeError
from ..formats.plain import to_json
from ..formats.presets import PRESETS, ImageFormat, Normals, PresetName
from ..formats.settings import LARGEST_TEXTURE, Settings
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.job import Job, Run
from .plan import Exported, Plan

BITS = {"png": (8, 16), "tiff": (8, 16), "exr": (16, 32)}
CHOICES = {"preset": PresetName, "format": ImageFormat, "normals": Normals}


@dataclass(frozen=True, kw_only=True)
class ExportTextures(Job[Exported]):
    """Write a result's maps as image files, with its mesh or baked to a lighter one"""

    command = "textures"
    engine = "unbake.textures.job"
    adds_to_folder = True

    result: Path = declare.path_option("a .blend with recovered textures", "RESULT", flag="")
    out: Path = declare.path_option("the folder; other files in it stay", "DIR", required=True)
    preset: PresetName = declare.option(
        "the program whose packing, normals and names to follow (default: one plain file for each map)",
        "plain",
        choices=typing.get_args(PresetName),
    )
    size: int = declare.option(
        "of each map, in texels (default: the base colour's)", 0, type=int, metavar="N"
    )
    bits: int | None = declare.option(
        "of each channel; 32 is for EXR (default: 8 for gltf, unreal and unity, or else 16)",
        type=int,
        choices=(8, 16, 32),
    )
    format: ImageFormat = declare.option("default: png", "png", choices=typing.get_args(ImageFormat))
    normals: Normals | None = declare.option("default: the preset's", choices=typing.get_args(Normals))
    onto: Path | None = declare.path_option(
        "bake to this mesh and its UVs: glTF, OBJ, PLY, FBX, USD or .blend", "MESH"
    )
    onto_object: str = declare.option(
        "bake to this object of the file --onto, or else of RESULT", "", metavar="NAME"
    )
    occlusion_distance: float = declare.option(
        "how far ambient occlusion looks (default: a tenth of the scan's size)", 0.0, type=float, metavar="D"
    )
    no_mesh: bool = declare.option("write only the maps", False, action="store_true")
    overwrite: bool = declare.option(
        "also replace files that Unbake did not make; a copy of each is kept", False, action="store_true"
    )
    blender: Path | None = declare.blender_option()
    settings: Settings = Settings()

    @property
    def depth(self) -> int:
        return self.bits or max(PRESETS[self.preset].bits, BITS[self.format][0])

    @property
    def order(self) -> Order:
        onto = self.onto if self.onto and not self._bakes_within_result() else None
        file = str(onto.absolute()) if onto else ""
        return Order(self.preset, self.format, not self.no_mesh, self.size, file, self.onto_object)

    def _bakes_within_result(self) -> bool:
        return bool(self.onto and self.onto_object and self.onto.resolve() == self.result.resolve())

    def check(self) -> None:
        for name, kind in CHOICES.items():
            if (value := getattr(self, name)) not in (*typing.get_args(kind), *[None] * (name == "normals")):
                raise UnbakeError(f"{name} is {value!r}. Use one of {', '.join(typing.get_args(kind))}.")
        if not 0 <= self.size <= LARGEST_TEXTURE:
            raise UnbakeError(
                f"A size of {self.size} is beyond what memory and graphics cards hold. Use one from 1 to "
                f"{LARGEST_TEXTURE}."
                if self.size > 0
                else f"The size is {self.size}. Use one from 1 to {LARGEST_TEXTURE}."
            )
        if not 0 <= self.occlusion_distance < math.inf:
            raise UnbakeError(f"The occlusion distance is {self.occlusion_distance}. Use a positive one.")
        if self.depth not in (bits := BITS[self.format]):
            raise UnbakeError(
                f"{self.format.upper()} files have {bits[0]} or {bits[1]} bits, not {self.depth}. Change the bits or "
                "the format."
            )
        if self.preset == "gltf" and (self.format != "png" or self.normals == "directx"):
            raise UnbakeError("glTF takes only PNG files and OpenGL normals. Use those, or another preset.")
        if not self.result.exists():
            raise UnbakeError(f"{self.result} does not exist. Give the .blend that a recovery has written.")
        if self.result.is_dir() and not AssetFolder(self.result).index.is_dir():
            raise UnbakeError(f"{self.result} is a folder. Give the .blend that a recovery has written.")
        if self.onto and not self.onto.is_file():
            raise UnbakeError(f"The mesh {self.onto} does not exist. Check its path.")
        self._check_folder()

    def _check_folder(self) -> None:
        """By trying: permissions do not tell of a read-only disk, or of Windows' access lists."""
        folder = next(place for place in (self.out, *self.out.absolute().parents) if place.exists())
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise UnbakeError(
                f"Cannot write into {folder}: {error.strerror}. Choose another folder."
            ) from error

    def _folder(self, run: Run) -> AssetFolder:
        """Export Textures, which runs in Blender, gives one in place of a .blend."""
        return AssetFolder(self.result if self.result.is_dir() else run.scratch / "gathered")

    def load(self, run: Run) -> None:
        if not self.result.is_dir():
            run.monitor.progress("Reading the result", 0)
            (order := run.scratch / "order.json").write_text(
                json.dumps(to_json(self.order)), encoding="utf-8"
            )
            function, folder = "textures.gather:gather_headless", self._folder(run).path
            run.monitor.warn(*run.blender.call(function, self.result, order=order, folder=folder))

    def _check_room(self, names: list[str]) -> None:
        paths = [self.out / name for name in names]
        if blocked := [
            x.name for x in paths if x.is_dir() or (x.exists() and self.onto and x.samefile(self.onto))
        ]:
            raise UnbakeError(f"{listing(blocked)} in {self.out} cannot be replaced. Choose another folder.")
        if not self.overwrite and (theirs := [path.name for path in paths if outputs.is_the_users(path)]):
            raise UnbakeError(
                f"{self.out} already has {listing(theirs, 3)}, which Unbake did not make or which you have edited. "
                "Choose another folder, or allow it with --overwrite (in Blender, Overwrite)."
            )

    def compute(self, run: Run) -> Exported:
        from .files import Encoding
        from .job import Options, make_files

        asset = ASSET.load(self._folder(run).index)
        plan = Plan.of(asset, self.order)
        self._check_room(plan.names())
        if self.preset == "gltf" and self.depth > 8:
            run.monitor.warn(
                "glTF asks for colours of 8 bits. Most viewers read 16, but a strict one may not."
            )
        how = Encoding(self.format, self.depth, self.normals or PRESETS[self.preset].normals)
        options = Options(how, self.size, self.occlusion_distance, self.settings.seed)
        return make_files(asset, self._folder(run), plan, options, run)

    def deliver(self, result: Exported, out: Path, run: Run) -> None:
        from .job import staged

        self._check_room(result.files)
        for number, name in enumerate(result.files):
            with outputs.replacing(out / name, run.monitor) as scratch:
                shutil.move(staged(run, number, name), scratch, shutil.copyfile)
        run.monitor.progress("Writing maps", 1)

    def summary(self, result: Exported) -> str:
        sizes = [f"{width}x{height}" for width, height in sorted(set(result.sizes))]
        span = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        images = len(result.files) - bool(result.mesh)
        return f"{images} maps of {span} with {self.depth} bits" + (
            f", and {result.mesh}" if result.mesh else ""
        )

    def remarks(self, result: Exported, out: Path) -> list[str]:
        return [
            f"The emission of {name} has a strength of {x:.4g}."
            for name, x in result.emission_strengths.items()
        ]
