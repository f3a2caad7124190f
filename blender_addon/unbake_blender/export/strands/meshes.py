"""Strands and points as scratch meshes, within a budget of triangles for the whole scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from .balls import balls
from .read import LAYOUTS, Strands
from .shell import Shell, tolerance_of
from .tubes import tubes

BUDGET = 4_000_000  # triangles, with every instance counted
SAMPLE = 500  # strands, from which an object's triangles are estimated
# The factors on the tolerances that are tried before any strand is left out.
COARSENESS = {"curves": (1, 2, 4), "points": (1, 4, 16, 64)}
TYPES = {1: "FLOAT", 2: "FLOAT2", 3: "FLOAT_VECTOR", 4: "FLOAT_COLOR"}  # of attributes, by their width


@dataclass
class Detail:
    coarseness: float = 1.0
    share: float = 1.0  # of the strands that stay


def _shell(strands: Strands, tolerance: float, coarseness: float) -> Shell:
    return (tubes if strands.kind == "curves" else balls)(strands, tolerance, coarseness)


def _estimate(strands: Strands, coarseness: float) -> float:
    """Its triangles."""
    sample = strands.thinned(SAMPLE / len(strands.counts))
    count = len(_shell(sample, tolerance_of(strands), coarseness).triangles)
    return count * len(strands.counts) / len(sample.counts)


def _allowance(wishes: Sequence[float]) -> float:
    """The most that one object gets. The modest ones get all that they wish, and the others share the rest."""
    left = float(BUDGET)
    for served, wish in enumerate(sorted(wishes)):
        if wish > (even := left / (len(wishes) - served)):
            return even
        left -= wish
    return BUDGET


def plan_details(objects: Sequence[Strands], copies: Sequence[int]) -> list[Detail]:
    """For objects that have so many instances each."""
    wishes = [_estimate(strands, 1) * count for strands, count in zip(objects, copies, strict=True)]
    allowance, details = _allowance(wishes), []
    for strands, count, wish in zip(objects, copies, wishes, strict=True):
        detail, needed = Detail(), wish
        for coarseness in COARSENESS[strands.kind][1:]:
            if needed > allowance:
                detail.coarseness, needed = coarseness, _estimate(strands, coarseness) * count
        detail.share = min(allowance / max(needed, 1), 1)
        details.append(detail)
    return details


def _warning(name: str, strands: Strands, detail: Detail) -> list[str]:
    things = "strands" if strands.kind == "curves" else "points"
    if strands.share < 1:
        change = f"{strands.share:.0%} of them are kept, and widened to cover as much"
    elif detail.coarseness > 1:
        change = "their outlines are coarser"
    else:
        return []
    return [
        f"The {things} of {name!r} are approximated: {change}. Hair and points get {BUDGET:,} triangles in all. "
        f"Use fewer {things}."
    ]


def _fill(mesh: Any, shell: Shell, strands: Strands) -> None:
    corners = shell.triangles.ravel().astype(np.int32)
    mesh.vertices.add(len(shell.positions))
    mesh.loops.add(len(corners))
    mesh.polygons.add(len(shell.triangles))
    mesh.attributes["position"].data.foreach_set("vector", shell.positions.astype(np.float32).ravel())
    mesh.loops.foreach_set("vertex_index", corners)
    mesh.polygons.foreach_set("loop_start", np.arange(0, len(corners), 3, dtype=np.int32))
    mesh.update(calc_edges=True)
    slots = strands.slots[shell.strands[shell.triangles[:, 0]]].astype(np.int32)
    mesh.attributes.new("material_index", "INT", "FACE").data.foreach_set("value", slots)
    for name in strands.uv_maps:
        uv = strands.by_strand[name][shell.strands[corners]]
        mesh.uv_layers.new(name=name, do_init=False).uv.foreach_set("vector", uv.ravel())
    # Where there are no generated coordinates, Cycles takes the object's own.
    attributes = {"unbake_generated": shell.positions} | shell.attributes
    attributes |= {
        name: x[shell.strands] for name, x in strands.by_strand.items() if name not in strands.uv_maps
    }
    for name, values in attributes.items():
        kind = TYPES[values.shape[1]]
        attribute = mesh.attributes.new(name, kind, "POINT")
        attribute.data.foreach_set(LAYOUTS[kind][0], values.astype(np.float32).ravel())
    if strands.color in mesh.color_attributes:
        mesh.attributes.default_color_name = strands.color


def new_mesh(name: str, strands: Strands, detail: Detail, warnings: list[str]) -> tuple[Any, np.ndarray]:
    """A mesh, which the caller deletes, and the true surface's normal at each of its vertices."""
    tolerance = tolerance_of(strands)
    if detail.share < 1:
        strands = strands.thinned(detail.share)
    warnings += _warning(name, strands, detail)
    shell = _shell(strands, tolerance, detail.coarseness)
    mesh = bpy.data.meshes.new("Unbake scratch")
    _fill(mesh, shell, strands)
    return mesh, shell.normals.astype(np.float32)
