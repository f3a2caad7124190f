"""Constants that switch a branch off, so that it is neither exported nor traced. A group's options are often such."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

from .builder import Value, constant

# The operations that switches are made of, on the first two inputs.
MATH: dict[str, Callable[[float, float], float]] = {
    "ADD": operator.add,
    "SUBTRACT": operator.sub,
    "MULTIPLY": operator.mul,
    "DIVIDE": lambda a, b: a / b if b else 0.0,
    "MINIMUM": min,
    "MAXIMUM": max,
    "LESS_THAN": operator.lt,
    "GREATER_THAN": operator.gt,
}
CHANGE_AT_ZERO = ("BURN",)  # the blend modes that clamp their first colour even at a factor of 0
Read = Callable[[str], Value]  # an input, by its identifier


def _math(node: Any, read: Read) -> Value | None:
    if node.operation not in MATH:
        return None
    first, second = read("Value"), read("Value_001")
    if node.operation == "MULTIPLY" and (first.equals(0) or second.equals(0)):
        return constant(0)
    if not (first.constant and second.constant):
        return None
    result = float(MATH[node.operation](first.constant[0], second.constant[0]))
    return constant(min(max(result, 0), 1) if node.use_clamp else result)


def _end_of_mix(factor: Value, clamped: bool) -> int | None:
    """0 or 1, if the factor is."""
    if len(factor.constant) != 1:
        return None
    value = min(max(factor.constant[0], 0), 1) if clamped else factor.constant[0]
    return int(value) if value in (0, 1) else None


def _blend(end: int | None, mode: str, clamps: bool, read: Read, sockets: tuple[str, str]) -> Value | None:
    if end is None or clamps or mode in CHANGE_AT_ZERO or (end == 1 and mode != "MIX"):
        return None
    return read(sockets[end])


def _mix(node: Any, read: Read) -> Value | None:
    kind = {"FLOAT": "Float", "VECTOR": "Vector", "RGBA": "Color"}.get(node.data_type)
    if kind is None or (kind == "Vector" and node.factor_mode != "UNIFORM"):
        return None
    mode, clamps = (node.blend_type, node.clamp_result) if kind == "Color" else ("MIX", False)
    return _blend(
        _end_of_mix(read("Factor_Float"), node.clamp_factor), mode, clamps, read, (f"A_{kind}", f"B_{kind}")
    )


def _legacy_mix(node: Any, read: Read) -> Value | None:
    return _blend(_end_of_mix(read("Fac"), True), node.blend_type, node.use_clamp, read, ("Color1", "Color2"))


def _mix_shader(node: Any, read: Read) -> Value | None:
    return _blend(_end_of_mix(read("Fac"), True), "MIX", False, read, ("Shader", "Shader_001"))


def _add_shader(node: Any, read: Read) -> Value | None:
    first, second = read("Shader"), read("Shader_001")
    return None if first.is_linked and second.is_linked else first if first.is_linked else second


SHORTCUTS: Mapping[str, Callable[[Any, Read], Value | None]] = {
    "MATH": _math,
    "MIX": _mix,
    "MIX_RGB": _legacy_mix,
    "MIX_SHADER": _mix_shader,
    "ADD_SHADER": _add_shader,
}
