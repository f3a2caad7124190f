"""Windows' job objects, which stand in for process groups: what a process in one starts is in it too.

Ending a process ends none of its children there, and an environment's python.exe only starts the real one.
"""

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import time
import weakref
from typing import Any

ACCOUNTING = 1  # JobObjectBasicAccountingInformation
LIMITS = 9  # JobObjectExtendedLimitInformation
KILL_ON_CLOSE = 0x2000  # JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
SUSPENDED = 0x4  # CREATE_SUSPENDED
NO_WINDOW = (
    0x08000000  # CREATE_NO_WINDOW: a hidden console, which its children share and Ctrl+C does not reach
)
OWN_PROCESS = -1  # the handle by which every process names itself
PIPE_BYTES = 1 << 20  # the default of 4 kB is less than a list of photos, and a full pipe stalls its writer
ENDING_SECONDS = 10.0  # a process that is stuck in a driver must not hang its parent
ENDING_POLL_SECONDS = 0.005

Handle = ctypes.c_void_p


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on 64 bits."""

    _fields_ = (("times", ctypes.c_int64 * 2), ("flags", ctypes.c_uint32), ("rest", ctypes.c_int64 * 15))


class _Accounting(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION."""

    _fields_ = (("times", ctypes.c_int64 * 4), ("totals", ctypes.c_uint32 * 2), ("active", ctypes.c_uint32))


@functools.cache
def _library(name: str) -> Any:
    """Not `ctypes.windll`, whose declarations every add-on in Blender shares."""
    return ctypes.WinDLL(name)  # type: ignore[attr-defined]


class JobObject:
    """Its processes end with it, and so with the process that made it, however that ends."""

    def __init__(self) -> None:
        kernel, limits = _library("kernel32"), _Limits(flags=KILL_ON_CLOSE)
        kernel.CreateJobObjectW.restype = Handle
        self._handle = Handle(kernel.CreateJobObjectW(None, None))
        kernel.SetInformationJobObject(self._handle, LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
        # Not at exit: a process that is in its own job would lose its exit code.
        weakref.finalize(self, kernel.CloseHandle, self._handle).atexit = False  # type: ignore[misc]

    def add(self, process: int) -> None:
        """By its handle. Where a sandbox forbids this, the process runs all the same."""
        _library("kernel32").AssignProcessToJobObject(self._handle, Handle(process))

    def start(self, command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
        """With a pipe to its input. It is held until it is in the job, or its first child could escape."""
        with contextlib.ExitStack() as failing:
            reader, writer = _roomy_pipe()
            stdin = failing.enter_context(os.fdopen(writer, "wb"))
            try:
                child = subprocess.Popen(
                    command, stdin=reader, creationflags=NO_WINDOW | SUSPENDED, **options
                )
            finally:
                os.close(reader)
            failing.pop_all()
        child.stdin, handle = stdin, int(child._handle)  # type: ignore[attr-defined]
        self.add(handle)
        _library("ntdll").NtResumeProcess(Handle(handle))  # Popen keeps no handle of its thread
        return child

    def _active(self) -> int:
        counts = _Accounting()
        query = _library("kernel32").QueryInformationJobObject
        query(self._handle, ACCOUNTING, ctypes.byref(counts), ctypes.sizeof(counts), None)
        return int(counts.active)

    def kill(self) -> None:
        """It waits for them all, since until then their files can be neither replaced nor removed."""
        _library("kernel32").TerminateJobObject(self._handle, 1)
        end = time.perf_counter() + ENDING_SECONDS
        while self._active() and time.perf_counter() < end:
            time.sleep(ENDING_POLL_SECONDS)


def _roomy_pipe() -> tuple[int, int]:
    """As `os.pipe`."""
    if sys.platform != "win32":
        return os.pipe()
    import _winapi
    import msvcrt

    reader, writer = _winapi.CreatePipe(None, PIPE_BYTES)
    return msvcrt.open_osfhandle(reader, os.O_NOINHERIT), msvcrt.open_osfhandle(writer, os.O_NOINHERIT)


@functools.cache
def own_job() -> JobObject:
    """From the first call on, whatever this process starts ends with it."""
    job = JobObject()
    job.add(OWN_PROCESS)
    return job
