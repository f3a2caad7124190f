"""Keeping a job's state, and taking it up again only for the same inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.origin import ZERO
from ..formats.store import FolderFormat
from ..monitor import Monitor
from .fingerprint import fingerprint

UNVERIFIED = (
    "The stopped run is from an earlier Unbake, which did not note all of its inputs. If the scene, the cameras or "
    "the photos have changed since, start anew."
)


class CannotResume(UnbakeError):
    """The checkpoint is damaged, or is of other inputs."""


@dataclass(kw_only=True)
class JobState:
    """What every checkpoint holds. A method's state adds its own fields."""

    seconds: float = 0.0  # that are spent, of the job or of its stage
    steps: int = 0
    inputs: dict[str, int] = field(default_factory=dict)  # a fingerprint for each topic
    origin: tuple[float, ...] = ZERO  # that its positions are measured from
    fingerprint: int = 0  # older checkpoints have this one checksum in place of `inputs`


S = TypeVar("S", bound=JobState)


@dataclass(frozen=True)
class Place:
    """Where a job keeps its checkpoint, if anywhere, and whether it goes on from the one that is there."""

    folder: Path | None
    resume: bool
    monitor: Monitor


class Checkpoints(Generic[S]):
    """`earlier` is the state to go on from, and `scene` is the job's scene in that state's coordinates."""

    def __init__(
        self,
        kind: FolderFormat[S],
        place: Place,
        scene: Bundle,
        inputs: Mapping[str, Any],
        older_fits: Callable[[S, Bundle], bool] = lambda *_: False,
    ) -> None:
        """`inputs` is all that the state depends on, by the topics that a refusal names.

        `older_fits` tells whether a state with only one checksum is of the scene, which is given without an origin.
        """
        self.kind, self.folder, self.scene = kind, place.folder, scene
        self.inputs = {topic: fingerprint(value) for topic, value in inputs.items()} if self.folder else {}
        self.earlier: S | None = None
        if not (self.folder and place.resume):
            return
        try:
            self.earlier = kind.load(self.folder)
        except UnbakeError as error:
            raise CannotResume(str(error)) from error
        check_inputs(self.earlier.inputs, self.inputs)
        self.scene = scene.with_origin(self.earlier.origin)
        if not self.earlier.inputs:
            if not older_fits(self.earlier, self.scene):
                raise _refusal("another scene or other settings")
            place.monitor.warn(UNVERIFIED)

    def save(self, state: S) -> None:
        if self.folder:
            stamped = replace(state, inputs=self.inputs, origin=self.scene.origin, fingerprint=0)
            self.kind.save(stamped, self.folder)

    def saver(self, state: Callable[[], S]) -> Callable[[], None] | None:
        """For the training loop. A job without a folder is spared the copying of its state."""
        return (lambda: self.save(state())) if self.folder else None


def _refusal(difference: str) -> CannotResume:
    return CannotResume(f"The stopped run had {difference}. Set that back to go on with it, or start anew.")


def check_inputs(then: Mapping[str, int], now: Mapping[str, int]) -> None:
    """A topic that was not noted then cannot have changed."""
    if changed := [topic for topic in now if then.get(topic, now[topic]) != now[topic]]:
        raise _refusal(" and ".join(f"other {topic}" for topic in changed))
