"""A bundle's instances as triangles in the world."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbake_kernels.core.copies import BLOCK, SPOTS, Repeats
from unbake_kernels.scene.casting import box_of
from unbake_kernels.scene.geometry import Geometry, ray_caster

from .copies import repeats_of
from .formats.bundle import Bundle, listing
from .formats.errors import UnbakeError
from .formats.limits import check_triangles
from .formats.triangles import parts_of, triangle_areas
from .memory import require_memory

SMALLEST_AREA = 1e-18  # scene units squared: a smaller triangle is degenerate
TRACED_BYTES = 480  # that a stored triangle takes while a scene is built and traced


@dataclass(frozen=True)
class Triangles:
    """The stored triangles, less the degenerate ones: those of every instance that is no copy."""

    corners: np.ndarray  # (n, 3, 3)
    normals: np.ndarray  # (n, 3, 3)
    uv: np.ndarray  # (n, 3, 2)
    colors: np.ndarray | None  # (n, 3, 4)
    materials: np.ndarray  # (n,) into the bundle's
    instances: np.ndarray  # (n,)
    sources: np.ndarray  # (n,) into the triangles of all the bundle's meshes, end to end
    parts: np.ndarray  # (n,) one number for each material on each instance
    areas: np.ndarray  # (n,)
    mirrored: np.ndarray  # (n,) whether a negative scale reversed its corners
    warnings: list[str]
    part_instances: np.ndarray  # (parts,), with those of the copies
    part_materials: np.ndarray  # (parts,)
    originals: np.ndarray | None = None  # as `flatten` was given them
    repeats: Repeats | None = None

    def from_sources(self, values: np.ndarray) -> np.ndarray:
        """(source triangles, 3, k) values at the meshes' corners, for each triangle in the world."""
        values = values[self.sources]
        values[self.mirrored] = values[self.mirrored, ::-1]
        return values

    @property
    def box(self) -> np.ndarray:
        """(2, 3): the lowest and the highest corner."""
        ends = box_of(self.corners)
        points = np.vstack([ends, *self.repeats.boxes.swapaxes(0, 1)]) if self.repeats else ends
        return np.array([points.min(0), points.max(0)])

    def by_area(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, 3, 3) corners, also of copies."""
        areas = np.r_[self.areas, self.repeats.areas if self.repeats else []]
        chosen = random.choice(len(areas), count, p=areas / areas.sum())
        corners = self.corners[np.minimum(chosen, len(self.areas) - 1)].astype(float)
        if repeats := self.repeats:
            copy = chosen[chosen >= len(self.areas)] - len(self.areas)
            original, maps = repeats.original[copy], repeats.world_from_original[copy]
            spot = repeats.runs[original, 0] + repeats.spots[original, random.integers(SPOTS, size=len(copy))]
            corners[chosen >= len(self.areas)] = (
                self.corners[spot] @ maps[..., :3].swapaxes(1, 2) + maps[:, None, :, 3]
            )
        return corners

    def geometry(
        self, materials: np.ndarray | None = None, learned_uv: np.ndarray | None = None, caster: Any = None
    ) -> Geometry:
        materials = self.materials if materials is None else materials
        looks = self.normals, self.uv, materials, self.parts, self.colors, learned_uv
        return Geometry.build(self.corners, *looks, caster, self.repeats)


def without_faces(geometry: Geometry, corners: np.ndarray, cut: np.ndarray | None) -> Geometry:
    """Light and rays pass the triangles that are `cut`. All keep their numbers."""
    if cut is None:
        return geometry
    return replace(geometry, caster=ray_caster(np.where(cut[:, None, None], corners[:, :1], corners)))


def box_corners(box: np.ndarray) -> np.ndarray:
    """All eight, from the lowest and the highest."""
    return np.array(list(itertools.product(*box.T)))


def mesh_starts(bundle: Bundle) -> np.ndarray:
    return np.cumsum([0, *(len(mesh.triangles) for mesh in bundle.meshes)])


def _placed(bundle: Bundle, index: int, start: int) -> Iterator[dict[str, np.ndarray]]:
    """The columns of `Triangles` that an instance has, some triangles at a time."""
    instance = bundle.instances[index]
    mesh = bundle.meshes[instance.mesh]
    matrix = np.reshape(instance.world_from_object, (4, 4))
    linear = matrix[:3, :3]
    positions = (mesh.positions @ linear.T + matrix[:3, 3]).astype(np.float32)
    mirrored = np.linalg.det(linear) < 0
    # The cofactor matrix turns normals as it turns the triangles' winding, under negative scale too.
    cofactors = np.cross(linear[[1, 2, 0]], linear[[2, 0, 1]])
    for some in parts_of(len(mesh.triangles)):
        corners = positions[mesh.triangles[some]]
        normals = np.nan_to_num(mesh.normals[some] @ cofactors.T)
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-30)
        columns = {
            "corners": corners,
            "normals": -normals
            if mirrored
            else normals,  # Blender keeps the outside of a mirror image outside
            "materials": np.array(mesh.materials)[mesh.slots[some]],
            "instances": np.full(len(corners), index),
            "sources": start + some.start + np.arange(len(corners)),
            "areas": triangle_areas(corners),
            "mirrored": np.full(len(corners), mirrored),
        }
        given = {"uv": mesh.uv, "colors": mesh.colors}
        columns |= {name: np.nan_to_num(x[some]) for name, x in given.items() if x is not None}
        yield {name: x[:, ::-1] if mirrored and x.ndim == 3 else x for name, x in columns.items()}


def _blank(count: int, colored: bool) -> dict[str, np.ndarray]:
    """Zeros take no memory until they are written."""
    columns: dict[str, np.ndarray] = {
        name: np.zeros((count, 3, 3), np.float32) for name in ("corners", "normals")
    }
    columns |= {name: np.zeros(count, np.int32) for name in ("materials", "instances", "sources")}
    columns |= {"uv": np.zeros((count, 3, 2), np.float32), "areas": np.zeros(count)}
    columns["mirrored"] = np.zeros(count, bool)
    return columns | ({"colors": np.ones((count, 3, 4), np.float16)} if colored else {})


def _part_keys(own: np.ndarray, originals: np.ndarray, materials: int) -> np.ndarray:
    """Each is its instance times the number of materials, plus its material. Copies have their originals' parts."""
    first, end = (np.searchsorted(own, (originals.astype(np.int64) + i) * materials) for i in range(2))
    instance = np.repeat(np.arange(len(originals)), end - first)
    within = np.arange(len(instance)) - np.searchsorted(instance, instance)
    return instance * materials + own[first[instance] + within] % materials


def flatten(bundle: Bundle, originals: np.ndarray | None = None, bytes_each: int = TRACED_BYTES) -> Triangles:
    """`originals` is from `choose_originals`. `bytes_each` is what the job will take for a stored triangle."""
    every = np.arange(len(bundle.instances))
    repeated = every if originals is None else originals
    stored = every[repeated == every]
    sizes = np.array([len(bundle.meshes[one.mesh].triangles) for one in bundle.instances], np.int64)
    count = int(sizes[stored].sum())
    check_triangles(count, int(sizes.sum()) + BLOCK * (len(every) - len(stored)))
    require_memory(count * bytes_each, f"The scene's {count:,} triangles", "Decimate it, or hide objects.")
    starts = mesh_starts(bundle)
    columns = _blank(count, any(mesh.colors is not None for mesh in bundle.meshes))
    filled, broken = 0, set()
    with np.errstate(invalid="ignore", over="ignore"):
        for index in stored:
            for placed in _placed(bundle, index, starts[bundle.instances[index].mesh]):
                usable = np.isfinite(placed["areas"]) & (placed["areas"] > SMALLEST_AREA)
                end = filled + int(usable.sum())
                for name, values in placed.items():
                    columns[name][filled:end] = values[usable]
                filled = end
                broken |= set() if usable.all() else {bundle.instances[index].owner}
    if not filled:
        raise UnbakeError("The scene has no faces to render. Add a mesh, or enable one for rendering.")
    columns = {name: values[:filled] for name, values in columns.items()}
    warning = (
        f"{count - filled} degenerate triangles of {listing(sorted(broken))} are left out. "
        "Mesh > Clean Up > Degenerate Dissolve removes them."
    )
    keys = columns["instances"].astype(np.int64) * len(bundle.materials) + columns["materials"]
    part_keys = _part_keys(np.unique(keys), repeated, len(bundle.materials))
    part_instances, part_materials = np.divmod(part_keys, len(bundle.materials))
    shape = columns["corners"], columns["areas"], columns["instances"]
    return Triangles(
        colors=columns.pop("colors", None),
        parts=np.searchsorted(part_keys, keys).astype(np.int32),
        warnings=[warning] if broken else [],
        part_instances=part_instances,
        part_materials=part_materials,
        originals=originals,
        repeats=repeats_of(bundle, repeated, *shape, np.searchsorted(part_instances, every)),
        **columns,
    )
