"""What a setting can be: exact, approximated or irrelevant.

An entry lists identifiers of Blender's, apart by spaces. `type=AREA` is one choice of an enum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from unbake.formats.bundle import listing

from .survey import Survey


@dataclass(frozen=True)
class Entry:
    identifiers: str

    def on(self, identifiers: str) -> Self:
        """The same verdict on other settings, which are part of the same feature."""
        return replace(self, identifiers=identifiers)


@dataclass(frozen=True)
class Exact(Entry):
    """It does here what it does in Cycles, or Blender has applied it before either renderer sees the scene."""


@dataclass(frozen=True)
class Irrelevant(Entry):
    """It does not change the picture that Cycles converges to."""

    reason: str


@dataclass(frozen=True)
class Reported(Entry):
    """It is approximated, and the exporter that approximates it warns with these words."""

    words: str


@dataclass(frozen=True)
class Approximated(Entry):
    """It is approximated, and the catalogue warns of it."""

    label: str  # where Blender's interface has it
    # Whether it changes this scene's picture, or else the objects or materials whose look it changes
    matters: Callable[[Survey], bool | Sequence[Any]]
    effect: str
    remedy: str = ""

    def warning(self, survey: Survey) -> str | None:
        if not (found := self.matters(survey)):
            return None
        where = "" if isinstance(found, bool) else f" for {listing(sorted({x.name_full for x in found}))}"
        return f"{self.label} is not followed{where}: {self.effect}. {self.remedy}".rstrip()


Table = dict[str, tuple[Entry, ...]]  # by the name of Blender's type

# Reasons that many settings share
ANIMATION = "it selects or plays frames, and one frame is exported"
EDITING = "it serves the interface or the tools"
EEVEE = "only EEVEE or the viewport reads it"
NOISE = "it changes noise or speed, not the picture's mean"
OUTPUT = "it concerns the saved file"
PASSES = "it serves passes other than Combined"
STROKES = "it serves Grease Pencil or Freestyle, which have their own warnings"


def choices(identifier: str, values: str) -> str:
    return "".join(f" {identifier}={value} " for value in values.split())
