"""What a capture's folder holds: its camera file and its mesh."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

from ..formats.bundle import listing
from ..formats.capture import COPIES_MARK, MESH_SUFFIXES, SCENE_SUFFIXES
from ..formats.errors import UnbakeError
from . import colmap, meshroom, metashape, nerf, ply, polycam, realitycapture, record3d, xmp
from .model import CameraFile

READERS = (colmap, polycam, record3d, meshroom, nerf, metashape, realitycapture, xmp)
BY_SUFFIX = {".json": nerf, ".xml": metashape, ".csv": realitycapture}
DEEPEST = 4  # folders below a capture's, that are searched
FORMATS = (
    "a COLMAP model, a transforms.json, Metashape's XML, Meshroom's .sfm, RealityScan's CSV or XMP files, "
    "Polycam's raw export, Record3D's export, or a video"
)
MESHROOM_NODES = ("Meshing", "MeshFiltering", "MeshDecimate", "MeshResampling", "Texturing")  # in their order
UNREAD_MESHES = (".abc", ".stl", ".dae", ".3ds", ".wrl", ".x3d", ".3mf", ".off")


def walk(folder: Path, depth: int = DEEPEST) -> list[Path]:
    """The files under it, those least deep first. Links are followed, as photos often lie behind one."""
    files = list[Path]()
    level = [folder]
    seen = {folder.resolve()}
    for _ in range(depth + 1):
        parents = level
        level = []
        for parent in parents:
            try:
                with os.scandir(parent) as scan:
                    entries = sorted(scan, key=lambda entry: entry.name)
                if parent != folder and any(entry.name == COPIES_MARK for entry in entries):
                    continue
                for entry in (entry for entry in entries if not entry.name.startswith(".")):
                    if entry.is_file():
                        files.append(Path(entry))
                    elif entry.is_dir() and Path(entry).resolve() not in seen:
                        seen.add(Path(entry).resolve())
                        level.append(Path(entry))
            except OSError:
                continue
    return files


def reader_of(file: Path) -> Callable[[Path], CameraFile]:
    """A file that none recognises goes by its suffix, so that the reader can say what it lacks."""
    if file.is_dir():
        return functools.partial(xmp.read, files=list(filter(xmp.recognises, walk(file))))
    module = next((r for r in READERS if r.recognises(file)), None) or BY_SUFFIX.get(file.suffix.lower())
    if module is None:
        raise UnbakeError(f"{file} is no camera file that Unbake reads. Give {FORMATS}.")
    return module.read


def may_hold_cameras(file: Path) -> bool:
    """Even if it is damaged, which is better said than passed over by posing the photos anew."""
    named = file.stem in ("images", "cameras") or file.stem.lower().startswith("transforms")
    return named or any(reader.recognises(file) for reader in READERS)


def _stands_for_a_capture(file: Path) -> bool:
    """Of the files that make up one capture, just one does. XMP files are the last resort, and none does."""
    if file.suffix.lower() == ".xmp":
        return False
    if polycam.recognises(file):
        return polycam.stands_for_all(file)
    if colmap.recognises(file):
        present = [file.with_stem(part) for part in ("images", "cameras") if file.with_stem(part).exists()]
        binary = file.suffix == ".txt" and file.with_name("images.bin").exists()
        return present[:1] == [file] and not binary
    if file.name == "cameraInit.sfm":  # Meshroom's list of photos, before any has a pose
        return False
    if file.stem.startswith("transforms") and file.with_name("transforms_train.json").exists():
        return file.name == "transforms_train.json"
    if file.stem in ("transforms_val", "transforms_test") and file.with_name("transforms.json").exists():
        return False
    return any(reader.recognises(file) for reader in READERS)


def camera_file(capture: Path) -> tuple[Path, list[str]]:
    """The file to read, or the folder for XMP files, and warnings. Tools keep their intermediate models deeper."""
    if capture.is_file():
        return capture, []
    if not capture.is_dir():
        raise UnbakeError(f"{capture} does not exist. Give a capture's folder or its camera file.")
    found = list[Path]()
    for file in walk(capture):
        if found and len(file.parts) > len(found[0].parts):
            break
        if _stands_for_a_capture(file):
            found.append(file)
    if not found and any(map(xmp.recognises, walk(capture))):
        return capture, []
    if not found:
        raise UnbakeError(f"{capture} holds no camera file. It needs {FORMATS}.")
    if len(found) == 1:
        return found[0], []
    names = listing([file.relative_to(capture).as_posix() for file in found])
    if all(colmap.recognises(file) and file.parent.name.isdigit() for file in found):
        largest = max(found, key=lambda file: len(colmap.read(file).shots))
        return largest, [f"COLMAP made several models ({names}). The largest, {largest.parent}, is used."]
    usual = [file for file in found if file.name == "transforms.json"]
    if len(usual) == 1 and all(map(nerf.recognises, found)):
        return usual[0], [f"Of the camera files {names}, transforms.json is used."]
    if all(file.parent.parent.name == "StructureFromMotion" for file in found):
        newest = max(found, key=lambda file: file.stat().st_mtime)
        return newest, [
            f"Meshroom has solved the cameras several times ({names}). The newest, {newest}, is used."
        ]
    raise UnbakeError(f"{capture} holds several camera files: {names}. Give the one to import.")


def capture_folder(capture: Path, source: Path) -> Path:
    """Given `scan/sparse/0`, a file in it or Meshroom's cache, that is still `scan`."""
    folder = capture if capture.is_dir() else capture.parent
    for parent in source.parents[:3]:
        if parent.name.lower() in ("sparse", "meshroomcache", "keyframes") and folder.is_relative_to(parent):
            folder = parent.parent
    if colmap.recognises(source) and folder != capture and folder.name.lower() == "colmap":
        return folder if (folder / "images").is_dir() else folder.parent
    return folder


def check_mesh(mesh: Path) -> None:
    if not mesh.is_file():
        raise UnbakeError(f"The mesh {mesh} does not exist. Check its path.")
    if mesh.suffix.lower() not in MESH_SUFFIXES:
        raise UnbakeError(
            f"The mesh {mesh} is not a PLY, OBJ, glTF, FBX or USD file. Export it as one of those."
        )
    if mesh.suffix.lower() == ".ply":
        if not ply.is_mesh(mesh):
            raise UnbakeError(f"{mesh} has points but no faces. Build a mesh from it, and give that.")
        ply.check_length(mesh)


def _meshroom_order(mesh: Path) -> tuple[int, float]:
    return MESHROOM_NODES.index(mesh.parent.parent.name), mesh.stat().st_mtime


def unread_meshes(folder: Path) -> list[str]:
    """Meshroom's own .abc files hold cameras and points."""
    files = (f.relative_to(folder) for f in walk(folder) if f.suffix.lower() in UNREAD_MESHES)
    return [file.as_posix() for file in files if "MeshroomCache" not in file.parts]


def only_mesh(folder: Path) -> Path | None:
    meshes = [file for file in walk(folder) if file.suffix.lower() in MESH_SUFFIXES]
    meshes = [file for file in meshes if file.suffix.lower() != ".ply" or ply.is_mesh(file)]
    # An FBX or USD file beside another mesh is most likely the same one, exported again.
    meshes = [file for file in meshes if file.suffix.lower() not in SCENE_SUFFIXES] or meshes
    # Each step of Meshroom leaves a mesh. One that the user has put elsewhere comes first.
    if cached := [file for file in meshes if file.parent.parent.name in MESHROOM_NODES]:
        meshes = [file for file in meshes if file not in cached] or [max(cached, key=_meshroom_order)]
    if len(meshes) > 1:
        names = listing([file.relative_to(folder).as_posix() for file in meshes])
        raise UnbakeError(
            f"{folder} holds several meshes: {names}. Choose one with --mesh, or under Mesh in Blender."
        )
    return meshes[0] if meshes else None
