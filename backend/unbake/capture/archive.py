"""Captures that come as one ZIP file: Record3D's .r3d, and Polycam's raw export."""

import shutil
import zipfile
import zlib
from pathlib import Path

from ..formats.errors import UnbakeError
from ..monitor import Monitor
from .text import damaged

SUFFIXES = (".r3d", ".zip")


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


def unpack(path: Path, folder: Path, monitor: Monitor) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with zipfile.ZipFile(path) as archive:
            members = [one for one in archive.infolist() if not one.filename.startswith("__MACOSX")]
            if (size := sum(one.file_size for one in members)) > shutil.disk_usage(folder).free:
                raise UnbakeError(f"Unpacking {path} takes {size / 1e9:.1f} GB in {folder}. Free some space.")
            for index, member in enumerate(members):
                monitor.progress("Unpacking", index / len(members))
                archive.extract(member, folder)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise damaged(path, str(error)) from error
    except (OSError, RuntimeError) as error:  # the second for a password, or an unknown compression
        raise UnbakeError(
            f"Cannot unpack {path}: {error}. Unpack it yourself, and give the folder."
        ) from error
