"""Running xatlas, so that an atlas is freed only once its threads are asleep.

An atlas's destructor wakes its threads without their mutex. One that is just going back to sleep misses that, and the
destructor then waits for it for ever, with the GIL held. On a busy machine a small mesh meets this now and then.
"""

import threading
from typing import Any

SETTLING_SECONDS = 0.5  # far longer than a busy system keeps a thread waiting for a core
MOST_SETTLING = 32  # atlases, each of which holds a thread for each core

_room = threading.Semaphore(MOST_SETTLING)


def generate(atlas: Any, packing: Any) -> None:
    """`atlas.generate`, after which a timer keeps the atlas alive for a while."""
    atlas.generate(pack_options=packing)
    _room.acquire()
    holder = threading.Timer(SETTLING_SECONDS, lambda _: _room.release(), [atlas])
    holder.daemon = True
    holder.start()
