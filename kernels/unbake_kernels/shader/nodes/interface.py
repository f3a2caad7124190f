"""What a node's function takes and gives. Sockets go by Blender's identifiers, and hold a Float or a Vec3."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from ...core.arrays import Float, Vec4

Sockets: TypeAlias = Mapping[str, Any]
Options: TypeAlias = Mapping[str, str]
Table: TypeAlias = Callable[[Float, Float], Vec4]  # the node's texture, at (u, v)
NodeFunction: TypeAlias = Callable[[Sockets, Options, Table], Sockets]


def is_on(options: Options, name: str) -> bool:
    return options.get(name) == "True"


def coordinates(inputs: Sockets, dimensions: str) -> list[Float]:
    """The point that a texture of "1D" to "4D" reads."""
    if dimensions == "1D":
        return [inputs["W"]]
    return (
        [*inputs["Vector"], inputs["W"]]
        if dimensions == "4D"
        else list(inputs["Vector"])[: int(dimensions[0])]
    )


class Lazy(Mapping[str, Any]):
    """Outputs that are traced only when they are first read."""

    def __init__(self, **makers: Callable[[], Any]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)
