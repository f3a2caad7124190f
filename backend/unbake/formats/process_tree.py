"""A child process together with all that it starts."""

import contextlib
import os
import signal
import subprocess
import sys
from typing import Any, NoReturn

from .windows_jobs import JobObject, own_job

KILLED = -9  # by SIGKILL, which is how Linux and macOS take memory back
WINDOWS_ERRORS = 0xC0000000  # the first of the codes with which Windows ends a process
NO_MEMORY = (0xC0000017, 0xC000012D)  # STATUS_NO_MEMORY and STATUS_COMMITMENT_LIMIT
NO_LIBRARY = (0xC0000135, 0xC0000139)  # STATUS_DLL_NOT_FOUND and STATUS_ENTRYPOINT_NOT_FOUND


class ProcessTree:
    """The child's input is a pipe, and Ctrl+C in a terminal does not reach it. The options are those of `Popen`."""

    def __init__(self, command: list[str], **options: Any) -> None:
        self._job = JobObject() if sys.platform == "win32" else None
        self.child: subprocess.Popen[bytes] = (
            self._job.start(command, **options)
            if self._job
            else subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **options)
        )

    def kill(self) -> None:
        """Also what a child that has already ended has left running."""
        if self._job:
            self._job.kill()
            with contextlib.suppress(OSError):
                self.child.kill()  # in case it was not let into the job
        else:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()


def bind_children() -> None:
    """Call this before starting any, so that `kill_own_tree` reaches them on Windows too."""
    if sys.platform == "win32":
        own_job()


def kill_own_tree() -> None:
    """This process and its children. It returns if the process is part of another's group."""
    if sys.platform == "win32":
        own_job().kill()  # even `os._exit` has each library tidy up, and wait for locks that dead threads hold
    elif os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)


def leave(code: int) -> NoReturn:
    """End a program whose work is done. On Windows its libraries get no chance to tidy up.

    There they do that even after `os._exit`, and with Dr.Jit and torch loaded it now and then hangs or crashes.
    """
    if sys.platform == "win32":
        import _winapi

        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be absent or closed
                stream.flush()
        _winapi.TerminateProcess(_winapi.GetCurrentProcess(), code)
    raise SystemExit(code)


def cause_of_death(code: int) -> str:
    """With its remedy, to follow "The backend"."""
    if code == KILLED or code in NO_MEMORY:
        return "was killed, most likely for lack of memory. Close other programs, or lower Texture Size"
    if code in NO_LIBRARY:
        return (
            "lacks a library. Install Microsoft's current Visual C++ Redistributable, and the backend again"
        )
    spelled = f"0x{code:X}" if code >= WINDOWS_ERRORS else code  # as Microsoft lists them
    return f"crashed (exit code {spelled}). Try again, on the CPU if it used a GPU, or press Check Backend"
