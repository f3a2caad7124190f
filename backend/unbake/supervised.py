"""The `unbake` command, ending when its input closes: a lost worker's job must not run beside its retry."""

import os
import threading

from .cli import main
from .formats.protocol import end_with_children


def _watch(lifeline: int) -> None:
    while os.read(lifeline, 1):
        pass
    end_with_children()


if __name__ == "__main__":
    threading.Thread(target=_watch, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    raise SystemExit(main())
