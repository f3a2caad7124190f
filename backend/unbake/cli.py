"""The `unbake` command. Heavy imports wait until the arguments have been checked."""

import argparse
import contextlib
import dataclasses
import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from . import __version__, device, doctor
from .blender import Blender
from .formats.bundle import BUNDLE, Bundle
from .formats.errors import UnbakeError
from .formats.photos import require_photos
from .formats.result import RECOVERY
from .formats.settings import RecoverSettings, RenderSettings, Settings, choices
from .install import llvm
from .monitor import Monitor

S = TypeVar("S", bound=Settings)


class Terminal(Monitor):
    def __init__(self) -> None:
        super().__init__()
        self.bar: Any = None

    def show_warning(self, message: str) -> None:
        tqdm.write(f"warning: {message}", file=sys.stderr)

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        if self.bar is None:
            interval = 0.2 if sys.stderr.isatty() else 30
            layout = "{desc:<17}{percentage:3.0f}% |{bar}|{postfix}"
            self.bar = tqdm(desc=stage, total=1, bar_format=layout, mininterval=interval, miniters=0)
        self.bar.set_description_str(stage, refresh=False)
        self.bar.set_postfix_str(
            f"{tqdm.format_interval(seconds_left)} left" if seconds_left else "", refresh=False
        )
        self.bar.update(fraction - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    @contextlib.contextmanager
    def stopping_gently(self) -> Iterator[None]:
        """The first Ctrl+C asks for the result so far, and the second aborts."""

        def interrupt(*_: Any) -> None:
            self.stop_requested = True
            signal.signal(signal.SIGINT, before)
            tqdm.write("Stopping with the result so far. Press Ctrl+C again to abort.", file=sys.stderr)

        before = signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,3})[xX]([1-9]\d{0,3})", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it like 960x540, at most 9999 a side")
    return int(match[1]), int(match[2])


def _add_command(
    commands: Any, name: str, text: str, out: str, settings: type[Settings] | None = None
) -> Any:
    parser = commands.add_parser(name, help=text, description=text)
    parser.add_argument("scene", type=Path, metavar="SCENE", help="a .blend or a scene bundle")
    parser.add_argument("--out", type=Path, required=True, help=out)
    parser.add_argument(
        "--blender", type=Path, metavar="PATH", help="Blender's program, instead of the bpy module"
    )
    for field in dataclasses.fields(settings) if settings else ():
        options: dict[str, Any] = {"choices": choices(field)} if choices(field) else {"type": field.type}
        if field.type is bool:
            options = {"action": argparse.BooleanOptionalAction}
        text = f"{field.metadata['help']} (default: {field.default})"
        parser.add_argument(f"--{field.name.replace('_', '-')}", default=field.default, help=text, **options)
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="unbake", description="PBR materials from photos under unknown light.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("doctor", help="Report the device, versions and remedies")
    command.add_argument(
        "--fix", action="store_true", help="download a working LLVM if there is none (about 60 MB)"
    )
    command.set_defaults(run=_doctor)
    _add_command(commands, "export", "Save a .blend's scene as a bundle", "a new folder").set_defaults(
        run=_export
    )
    command = _add_command(commands, "render", "Path-trace a scene", "an .exr, .png or .jpg", RenderSettings)
    command.add_argument("--camera", metavar="NAME", help="default: the scene's")
    command.add_argument("--size", type=_size, metavar="WxH", help="default: the scene's")
    command.set_defaults(run=_render)
    out = "a .blend; for a bundle, a new folder"
    command = _add_command(commands, "recover", "Recover materials from photos", out, RecoverSettings)
    command.add_argument("--photos", type=Path, metavar="DIR", help="default: the cameras' background images")
    command.set_defaults(run=_recover)
    return parser


def _settings(kind: type[S], args: argparse.Namespace) -> S:
    return kind(**{field.name: getattr(args, field.name) for field in dataclasses.fields(kind)})


def _load(args: argparse.Namespace, scratch: Path) -> Bundle:
    if args.out.exists() and args.out.samefile(args.scene):
        raise UnbakeError(f"--out is the input {args.scene}, which is never changed. Choose another name.")
    folder = next(parent for parent in args.out.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UnbakeError(f"Cannot write into {folder}. Choose another place for --out.")
    if args.scene.is_dir():
        return BUNDLE.load(args.scene)
    Blender(args.blender).export(args.scene, scratch / "bundle", originals=args.run is _recover)
    return BUNDLE.load(scratch / "bundle")


def _doctor(args: argparse.Namespace, _: Path, __: Terminal) -> int:
    if args.fix:
        llvm.install()
    findings = doctor.examine()
    print(*findings, sep="\n")
    return int(any(finding.fatal for finding in findings))


def _export(args: argparse.Namespace, scratch: Path, terminal: Terminal) -> int:
    BUNDLE.check_destination(args.out)
    bundle = _load(args, scratch)
    terminal.warn(*bundle.warnings)
    BUNDLE.save(bundle, args.out)
    return 0


def _render(args: argparse.Namespace, scratch: Path, terminal: Terminal) -> int:
    from .images import check_image_path, write_image

    settings = _settings(RenderSettings, args)
    check_image_path(args.out)
    bundle = _load(args, scratch)
    device.select(settings.device)
    from .render import render

    write_image(args.out, render(bundle, settings, args.camera, args.size, terminal))
    return 0


def _recover(args: argparse.Namespace, scratch: Path, terminal: Terminal) -> int:
    settings, from_bundle = _settings(RecoverSettings, args), args.scene.is_dir()
    if from_bundle == (args.out.suffix.lower() == ".blend") or (args.out.is_dir() and not from_bundle):
        raise UnbakeError(
            "A .blend is recovered into a .blend file, and a bundle into a folder. Change --out."
        )
    if from_bundle:
        RECOVERY.check_destination(args.out)
    bundle = _load(args, scratch)
    photos, warnings = require_photos({camera.name: camera.photo for camera in bundle.cameras}, args.photos)
    terminal.warn(*warnings)
    device.select(settings.device)
    from .recover.job import recover

    with terminal.stopping_gently():
        recovery = recover(bundle, photos, settings, terminal)
    RECOVERY.save(recovery, args.out if from_bundle else scratch / "recovery")
    if not from_bundle:
        try:
            terminal.warn(
                *Blender(args.blender).write_back(
                    args.scene, scratch / "bundle", scratch / "recovery", args.out
                )
            )
        except UnbakeError as error:
            kept = scratch.rename(scratch.with_name(f"{scratch.name}-kept"))
            raise UnbakeError(f"{error} The recovered textures are kept in {kept}.") from error
    terminal.close()
    lamps = sum(material.emission is not None for material in recovery.materials)
    figures = ", ".join(f"{name.replace('_', ' ')} {value:.0f}" for name, value in recovery.figures.items())
    print(f"Wrote {args.out}: {len(recovery.materials)} materials, {lamps} with emission ({figures}).")
    return 0


def main(arguments: list[str] | None = None) -> int:
    args, terminal = _parser().parse_args(arguments), Terminal()
    try:
        if "scene" in args and not args.scene.exists():
            raise UnbakeError(f"{args.scene} does not exist. Give a .blend file or a scene bundle.")
        with tempfile.TemporaryDirectory(prefix="unbake-") as scratch, contextlib.closing(terminal):
            return int(args.run(args, Path(scratch), terminal))
    except UnbakeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
