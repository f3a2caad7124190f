"""Which files an export writes."""

from dataclasses import dataclass

from ..formats.asset import Asset, Order
from ..formats.presets import PRESETS


@dataclass(frozen=True)
class Plan:
    # By look and UDIM number: each file's name, and the maps in its channels.
    images: dict[tuple[int, int], dict[str, tuple[str, ...]]]
    mesh: str | None

    @staticmethod
    def of(asset: Asset, order: Order) -> "Plan":
        preset, model = PRESETS[order.preset], asset.shipped
        images = {
            (index, udim): {
                preset.file_name(look.name, ending, udim, order.image_format): packed
                for ending, packed in preset.files_of(asset.maps_of(look)).items()
            }
            for index, look in enumerate(model.looks)
            for udim in look.tiles
        }
        return Plan(images, preset.mesh_name.format(model.name) if order.with_mesh else None)

    def names(self) -> list[str]:
        return [name for files in self.images.values() for name in files] + ([self.mesh] if self.mesh else [])


@dataclass(frozen=True)
class Exported:
    files: list[str]  # the names of the images in the folder, and last that of any mesh
    sizes: list[tuple[int, ...]]  # the width and height of each material's or tile's images
    mesh: str | None
    emission_strengths: dict[str, float]  # by material: what its emission map is to be multiplied by
