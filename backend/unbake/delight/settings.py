"""The choices of the job `delight`."""

from dataclasses import dataclass

from ..formats.settings import Settings, setting


@dataclass(frozen=True)
class DelightSettings(Settings):
    minutes: float = setting(5.0, "Time for finding the light, in minutes", 0.01, 10_000)
    steps: int = setting(0, "Take this many steps and ignore the clock; 0 follows the clock", 0, 10**8)
    even_shading: float = setting(
        1.0, "How firmly to take out shading that the mesh does not explain; 0 leaves it", 0, 100
    )
