"""Keeping a job's state, and taking it up again only for the same inputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..formats.errors import UnbakeError
from ..formats.store import FolderFormat
from .fingerprint import fingerprint, single_checksums


class CannotResume(UnbakeError):
    """The checkpoint is damaged, or is of other inputs."""


@dataclass(kw_only=True)
class JobState:
    """What every checkpoint holds. A method's state adds its own fields."""

    seconds: float = 0.0  # that are spent, of the job or of its stage
    steps: int = 0
    inputs: dict[str, int] = field(default_factory=dict)  # a fingerprint for each topic
    fingerprint: int = 0  # older checkpoints have this one checksum in place of `inputs`


S = TypeVar("S", bound=JobState)


class Checkpoints(Generic[S]):
    """Without a folder nothing is kept. `earlier` is the state to go on from, if `resume` asks for it."""

    def __init__(
        self,
        kind: FolderFormat[S],
        folder: Path | None,
        resume: bool,
        inputs: Mapping[str, Any],
        older_inputs: Callable[[], Iterable[Any]] = tuple,
    ) -> None:
        """`inputs` is all that the state depends on, by the topics that a refusal names.

        `older_inputs` gives what the one checksum of an older checkpoint may have been taken of.
        """
        self.kind, self.folder = kind, folder
        self.inputs = {topic: fingerprint(value) for topic, value in inputs.items()} if folder else {}
        self.earlier = self._load(folder, older_inputs) if folder and resume else None

    def _load(self, folder: Path, older_inputs: Callable[[], Iterable[Any]]) -> S:
        try:
            state = self.kind.load(folder)
        except UnbakeError as error:
            raise CannotResume(str(error)) from error
        if state.inputs:
            check_inputs(state.inputs, self.inputs)
        elif state.fingerprint not in single_checksums(older_inputs()):
            raise _refusal("another scene or other settings")
        return state

    def save(self, state: S) -> None:
        if self.folder:
            self.kind.save(replace(state, inputs=self.inputs, fingerprint=0), self.folder)

    def saver(self, state: Callable[[], S]) -> Callable[[], None] | None:
        """For the training loop, which then spares a job without a folder the copying of its state."""
        return (lambda: self.save(state())) if self.folder else None


def _refusal(difference: str) -> CannotResume:
    return CannotResume(f"The stopped run had {difference}. Set that back to go on with it, or start anew.")


def check_inputs(then: Mapping[str, int], now: Mapping[str, int]) -> None:
    if changed := [topic for topic in now if then.get(topic, now[topic]) != now[topic]]:
        raise _refusal(" and ".join(f"other {topic}" for topic in changed))
