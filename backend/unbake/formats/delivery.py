"""What passes between Blender and the job `deliver`: a folder each way, which is not kept."""

from dataclasses import dataclass
from pathlib import Path

from .corrections import Corrections
from .master import Detail
from .store import FileFormat


@dataclass(frozen=True)
class DeliveryFolder:
    path: Path

    @property
    def master(self) -> Path:
        return self.path / "master"

    @property
    def order(self) -> Path:
        return self.path / "order"

    def texture(self, tile: int, name: str) -> Path:
        """Where the job leaves a map that it has changed. `name` is base_color or metallic."""
        return self.path / f"{tile}-{name}.png"


@dataclass(frozen=True)
class Order:
    detail: Detail | None  # None leaves it as it is
    corrections: Corrections
    base_colors: dict[str, str]  # the files of the present ones, by the index of their tile
    painted: tuple[str, ...] = ()  # the materials whose base colour the artist has edited


ORDER = FileFormat(Order, "order", "order.json", 1, "Press Update Textures again.")
