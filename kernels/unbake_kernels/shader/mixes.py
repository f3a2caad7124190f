"""A tree of Mix and Add Shaders is a weighted sum of its leaves:

    sum of b_i BSDF_i  +  E  +  T (transparency)  +  H (holdout)

A ray stops with a chance p, and else goes on with the weight T / (1 - p). Where it stops it takes E / p and H / p,
and one BSDF, drawn by its weight, times B / p, where B is the sum of all b_i.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf import closures
from ..bsdf.principled import Shading
from ..core.arrays import Bool, Float, UInt, Vec3, divide, mean
from ..core.rays import RayKind
from .evaluation import Evaluation
from .program import PLAIN, SHADER_SOCKETS, Link

UNUSED_BY_LOBES = ("Alpha", "Emission Color", "Emission Strength")


@dataclass
class Leaf:
    """The BSDF that a choice picks."""

    number: UInt  # among those of its graph
    end: Float  # of the choices that pick it
    mirror_or_glass: Bool


class Mix:
    def __init__(self, evaluation: Evaluation, film_is_transparent: bool = False) -> None:
        self.evaluation = evaluation
        self.program = evaluation.program
        self.film_is_transparent = film_is_transparent
        self._weights: dict[int, Float] = {len(self.program.steps) - 1: mi.Float(1)}
        self._users: dict[int, list[tuple[int, str]]] = {}
        for user, step in enumerate(self.program.steps):
            for name in SHADER_SOCKETS:
                if isinstance(link := step.inputs.get(name), Link):
                    self._users.setdefault(link.node, []).append((user, name))

    def _weight(self, node: int) -> Float:
        if node not in self._weights:
            total = mi.Float(0)
            for user, socket in self._users[node]:
                share = self._weight(user)
                if self.program.steps[user].kind == "MIX_SHADER":
                    factor = _saturated(self.evaluation.inputs(user)["Fac"])
                    share = share * (1 - factor if socket == "Shader" else factor)
                total = total + share
            self._weights[node] = total
        return self._weights[node]

    def _nodes(self, *kinds: str) -> list[int]:
        return [node for node, step in enumerate(self.program.steps) if step.kind in kinds]

    def _alpha(self, node: int) -> Float:
        passes = self.program.steps[node].passes
        return _saturated(self.evaluation.inputs(node)["Alpha"]) if passes else mi.Float(1)

    def _solid(self, nodes: list[int]) -> Float:
        return sum((self._weight(node) * self._alpha(node) for node in nodes), mi.Float(0))

    def _clear(self) -> tuple[Float, Vec3]:
        """The weights of all that is transparent, and T."""
        cut = (
            self._weight(n) * (1 - self._alpha(n))
            for n in self.program.leaves
            if self.program.steps[n].passes
        )
        weight = sum(cut, mi.Float(0))
        color = mi.Vector3f(weight)
        for node in self._nodes("BSDF_TRANSPARENT"):
            weight = weight + self._weight(node)
            color = color + dr.maximum(self.evaluation.inputs(node)["Color"], 0) * self._weight(node)
        return weight, color

    def passage(self) -> tuple[Float, Vec3]:
        """p, and the weight of a ray that goes on."""
        if not self.program.passes:
            return mi.Float(1), mi.Vector3f(1)
        clear, color = self._clear()
        solid = self._solid(self.program.leaves + self._nodes("EMISSION", "HOLDOUT"))
        chance = dr.select(clear > 0, divide(solid, solid + clear), 1)
        ray = self.evaluation.point.ray
        if self.film_is_transparent:  # the rays that stop make the picture's alpha
            chance = dr.select(ray.has(RayKind.CAMERA), dr.maximum(chance, 1 - mean(color)), chance)
        # A shadow ray takes nothing from where it stops, so it stops only for what T takes away.
        chance = dr.select(ray.has(RayKind.SHADOW), 1 - dr.minimum(dr.max(color), 1), chance)
        return chance, divide(color, 1 - chance)

    def per_stop(self) -> Float:
        """1 / p."""
        return divide(1, self.passage()[0])

    def holdout(self) -> Float:
        return dr.minimum(self._solid(self._nodes("HOLDOUT")) * self.per_stop(), 1)

    def emission(self, base: Shading | None = None, tables: Float | None = None) -> Vec3:
        """E. With a plain `base` and the albedo tables, a coat and a sheen dim what lies under them."""
        total = mi.Vector3f(0)
        for node, step in enumerate(self.program.steps):
            if not step.emits:
                continue
            inputs = self.evaluation.inputs(node)
            prefix = "" if step.kind == "EMISSION" else "Emission "
            radiance = inputs[prefix + "Color"] * (
                mi.Float(inputs[prefix + "Strength"]) * self._solid([node])
            )
            if step.lobes & {"coat", "sheen"} and base is not None and tables is not None:
                view = self.evaluation.point.incoming
                radiance = radiance * closures.emission_dimming(inputs, base, view, tables, step.lobes)
            total = total + radiance
        return dr.select(dr.isfinite(total), dr.maximum(total, 0), 0)

    def _ends(self) -> list[Float]:
        """Of each leaf's interval of choices. Leaves without a weight have empty ones."""
        sums = [mi.Float(0)]
        for node in self.program.leaves:
            sums.append(sums[-1] + self._solid([node]))
        return [dr.select(part < sums[-1], divide(part, sums[-1]), 1) for part in sums[1:]]

    def leaf(self, choice: Float) -> Leaf:
        result = Leaf(mi.UInt32(0), mi.Float(1), mi.Bool(False))
        for number, end in reversed(list(enumerate(self._ends()))):
            is_mirror = self.program.steps[self.program.leaves[number]].mirror_or_glass
            result = dr.select(choice < end, Leaf(mi.UInt32(number), end, mi.Bool(is_mirror)), result)
        return result

    def shading(self, choice: Float, base: Shading, lobes: frozenset[str]) -> Shading:
        """`base` has the material's plain inputs, and the `lobes` of the whole scene."""
        leaves = self.program.leaves
        if not leaves:
            black = {"Color": mi.Vector3f(0), "Roughness": mi.Float(0)}
            return closures.closure("BSDF_DIFFUSE", black, {}, base, lobes)
        shading = self._closure(leaves[-1], base, lobes)
        if len(leaves) > 1:
            for node, end in reversed(list(zip(leaves, self._ends(), strict=True))[:-1]):
                shading = dr.select(choice < end, self._closure(node, base, lobes), shading)
        if self.program.is_weighted(self.film_is_transparent):
            shading = shading.weighted(self._solid(leaves) * self.per_stop())
        return shading

    def _closure(self, node: int, base: Shading, lobes: frozenset[str]) -> Shading:
        step, lazy = self.program.steps[node], self.evaluation.inputs(node)
        inputs = {name: lazy[name] for name in lazy if name not in UNUSED_BY_LOBES}
        if step.kind == PLAIN:
            shading = dr.copy(base)
            shading.normal = inputs.get("Normal", base.normal)
            return shading
        return closures.closure(step.kind, inputs, step.options, base, lobes)


def _saturated(value: Float) -> Float:
    """Between 0 and 1, also for a NaN."""
    return dr.fmin(dr.fmax(mi.Float(value), 0), 1)
