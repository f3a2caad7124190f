"""The `unbake` command, ending when its input closes: a lost worker's job must not run beside its retry."""

import os
import threading

from .cli import main
from .formats.process_tree import bind_children, leave
from .formats.protocol import end_with_children

REFUSED = 2  # in place of the command's 1, which on Windows is also the code of a kill


def _watch(lifeline: int) -> None:
    while os.read(lifeline, 1):
        pass
    end_with_children()


if __name__ == "__main__":
    bind_children()
    lifeline = os.dup(0)
    # First, since on Windows whatever touches a pipe waits for as long as a thread is reading it.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_watch, args=(lifeline,), daemon=True).start()
    code = main()
    leave(REFUSED if code == 1 else code)
