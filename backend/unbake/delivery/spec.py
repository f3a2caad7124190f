"""The job `deliver`."""

import argparse
import functools
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ..formats.corrections import check_corrections
from ..formats.delivery import ORDER, DeliveryFolder, Order
from ..formats.errors import UnbakeError
from ..formats.master import MASTER, Detail, Master
from ..formats.photos import require_photos
from ..formats.settings import Settings, check_texture_size
from ..formats.store import atomic
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.job import Job, Run


@dataclass(frozen=True)
class Delivery:
    sides: list[int]  # of the base colours that were written


@dataclass(frozen=True, kw_only=True)
class Deliver(Job[Delivery]):
    """Make a result's textures again, at another size or with corrections, without a new fit"""

    command = "deliver"
    engine = "unbake.delivery.job"

    result: Path = declare.path_option("a .blend that holds a recovery", "RESULT", flag="")
    out: Path | None = declare.out_option("a .blend")
    blender: Path | None = declare.blender_option()
    settings: Settings = Settings()
    texture_size: int | None = declare.option(
        "the side of the largest texture; 0 follows the photos", type=int, metavar="N"
    )
    photos: Path | None = declare.path_option("default: where they were", "DIR")
    leave_out: list[str] | None = declare.option(
        "cameras whose photos are to give no detail", nargs="*", metavar="NAME"
    )
    brightness: float | None = declare.option("of the base colour, in stops", type=float, metavar="STOPS")
    tint: tuple[float, ...] | None = declare.option(
        "linear factors on the base colour", type=float, nargs=3, metavar=tuple("RGB"), convert=tuple
    )
    not_metal: bool | None = declare.option("make no surface metal", action=argparse.BooleanOptionalAction)
    discard_painting: bool = declare.option(
        "replace base colours that were edited by hand", False, action="store_true"
    )

    def check(self) -> None:
        if not self.result.exists():
            raise UnbakeError(f"{self.result} does not exist. Give the .blend that a recovery wrote.")
        if self.out and outputs.is_blend(self.result):
            outputs.check_file(self.out, ".blend", "The result")
        elif self.out and self.out.exists():
            raise UnbakeError(f"{self.out} exists. Choose another name for --out.")
        check_texture_size(self.texture_size or 0)

    def _source(self, run: Run) -> DeliveryFolder:
        """The panel gives such a folder in place of a .blend."""
        return DeliveryFolder(run.scratch / "order" if outputs.is_blend(self.result) else self.result)

    def load(self, run: Run) -> None:
        if outputs.is_blend(self.result):
            run.blender.call(
                "deliver.exchange:write_stored_order", self.result, folder=self._source(run).path
            )

    def _order(self, order: Order) -> Order:
        """With the options that were given."""
        given = {name: getattr(self, name) for name in ("brightness", "tint", "not_metal")}
        corrections = replace(order.corrections, **{k: v for k, v in given.items() if v is not None})
        check_corrections(corrections)
        detail = order.detail
        if self.texture_size is not None:
            detail = replace(detail or Detail(), texture_size=self.texture_size)
        if self.leave_out is not None:
            detail = replace(detail or Detail(), left_out=tuple(sorted(self.leave_out)))
        return replace(
            order, detail=detail, corrections=corrections, painted=order.painted * (not self.discard_painting)
        )

    def _with_photos(self, master: Master) -> Master:
        names = [photo.name for photo in master.photos]
        if unknown := [name for name in self.leave_out or () if name not in names]:
            raise UnbakeError(
                f"No photo of a camera {unknown[0]!r} gives this result detail. Check --leave-out."
            )
        if not (self.photos and names):
            return master
        files = require_photos({photo.name: photo.file for photo in master.photos}, self.photos)[0]
        return master.with_files(files)

    def compute(self, run: Run) -> Delivery:
        from .job import deliver_again

        source = self._source(run)
        master, order = self._with_photos(MASTER.load(source.master)), self._order(ORDER.load(source.order))
        return Delivery(deliver_again(master, order, DeliveryFolder(run.scratch / "made"), run.monitor))

    def deliver(self, result: Delivery, out: Path, run: Run) -> None:
        made = run.scratch / "made"
        if outputs.is_blend(self.result):
            take = functools.partial(
                run.blender.call, "deliver.exchange:take_delivery", self.result, folder=made
            )
            outputs.write_blend(out, run.monitor, lambda to: take(out=to))
        else:
            with atomic(out) as scratch:
                shutil.move(made, scratch)

    def summary(self, result: Delivery) -> str:
        return (
            f"Base colour of {max(result.sides)} texels a side"
            if result.sides
            else "The base colour is unchanged"
        )
