"""Every setting and shader node that Cycles reads, sorted into exact, approximated and irrelevant."""

from typing import Any

from . import objects, scenes, shading
from .entries import Approximated, Table
from .nodes import NODES
from .survey import Survey

SETTINGS: Table = scenes.SETTINGS | objects.SETTINGS | shading.SETTINGS
SOME_SETTINGS: Table = objects.SOME_SETTINGS


def approximated() -> list[Approximated]:
    """Each once, under however many types it has settings."""
    entries = (entry for table in (SETTINGS, SOME_SETTINGS, NODES) for row in table.values() for entry in row)
    return list({entry.label: entry for entry in entries if isinstance(entry, Approximated)}.values())


def approximations(depsgraph: Any) -> list[str]:
    """A warning for each setting that Unbake does not follow, and that changes this scene's picture."""
    survey = Survey.of(depsgraph)
    return [warning for entry in approximated() if (warning := entry.warning(survey))]
