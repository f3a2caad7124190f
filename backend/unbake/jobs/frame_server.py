"""A worker that answers Blender's requests with frames, and refines them while no other request comes."""

import queue
from typing import NoReturn, Protocol, TypeVar

from ..device import IDLE_SECONDS, release_memory
from ..formats.errors import UnbakeError
from ..formats.protocol import Channel, Message

Q = TypeVar("Q")


class FrameSource(Protocol[Q]):
    """Both methods return the seconds to wait for news before the next `refine`, or None if nothing is left."""

    def follow(self, requests: list[Q]) -> float | None:
        """Answer at once. These are all that have come since the last call, the newest last."""

    def refine(self) -> float | None:
        """Do one short piece of what is left."""

    def abandon(self) -> float | None:
        """Drop the order that has just failed."""


def _receive(inbox: "queue.SimpleQueue[Q]", seconds: float | None) -> list[Q]:
    try:
        first = inbox.get(timeout=IDLE_SECONDS if seconds is None else seconds)
    except queue.Empty:
        if seconds is not None:
            return []
        release_memory()
        first = inbox.get()
    return [first, *(inbox.get() for _ in range(inbox.qsize()))]


def serve(source: FrameSource[Q], kind: type[Q], channel: Channel) -> NoReturn:
    """Until the channel's input closes."""
    inbox: queue.SimpleQueue[Q] = queue.SimpleQueue()
    channel.listen_for(kind, inbox.put)
    patience = None
    while True:
        requests = _receive(inbox, patience)
        try:
            patience = source.follow(requests) if requests else source.refine()
        except UnbakeError as error:
            patience = source.abandon()
            channel.send(Message("refusal", str(error)))
