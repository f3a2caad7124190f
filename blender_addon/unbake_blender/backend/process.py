"""A child process that speaks `unbake.formats.protocol`.

Its messages go to a file that is read from timers: Python threads are unsafe in Blender, a pipe cannot be
polled on Windows, and a full pipe would stall the child whenever Blender is busy.
"""

import contextlib
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.process_tree import ProcessTree, cause_of_death
from unbake.formats.protocol import STOP, Message, decode_message, encode
from unbake.install.environment import isolated_environ

from . import paths


def blender_python(module: str, with_bpy: bool) -> list[str]:
    """A command that calls `main()` of a module in the extension's wheel, with Blender's own Python."""
    code = f"import sys; sys.path.insert(0, {str(paths.wheel())!a}); import {module}; {module}.main()"
    if with_bpy and bpy.app.binary_path:
        return [bpy.app.binary_path, "--background", "--factory-startup", "--python-expr", code]
    # The wheel's `unbake.formats` needs the numpy that Blender has, wherever that is.
    numpy = str(Path(sys.modules["numpy"].__file__ or "").parents[1])
    return [sys.executable, "-c", f"import sys; sys.path.append({numpy!a}); {code}"]


@contextlib.contextmanager
def _reader_may_be_dead() -> Iterator[None]:
    """Blender's program, unlike Python's, is killed by SIGPIPE when it writes to a child that has ended."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32" and signal.getsignal(signal.SIGPIPE) == signal.SIG_DFL:
            with contextlib.suppress(ValueError):  # only the main thread may set a handler
                stack.callback(signal.signal, signal.SIGPIPE, signal.signal(signal.SIGPIPE, signal.SIG_IGN))
        with contextlib.suppress(OSError):
            yield


class Process:
    def __init__(self, command: list[str], job: Any, folder: Path) -> None:
        self.log, self._messages, self._read = folder / "log.txt", folder / "messages.jsonl", 0
        environ = isolated_environ() | {"UNBAKE_LOG": str(self.log)}
        with self._messages.open("wb") as output, self.log.open("ab") as log:
            try:
                self._tree = ProcessTree(command, stdout=output, stderr=log, env=environ, cwd=folder)
            except OSError as error:
                raise UnbakeError(
                    f"Cannot start {command[0]}: {error.strerror}. Install the backend again."
                ) from error
        self._child = self._tree.child
        self.send(job)

    @property
    def pid(self) -> int:
        return self._child.pid

    def _send(self, line: bytes) -> None:
        assert self._child.stdin
        with _reader_may_be_dead():  # `exit_code` will say so
            self._child.stdin.write(line)
            self._child.stdin.flush()

    def send(self, value: Any) -> None:
        self._send(encode(value))

    def request_stop(self) -> None:
        self._send(STOP.encode() + b"\n")

    def exit_code(self) -> int | None:
        return self._child.poll()

    def new_messages(self) -> list[Message]:
        try:
            with self._messages.open("rb") as file:
                file.seek(self._read)
                *lines, rest = file.read().split(b"\n")
                self._read = file.tell() - len(rest)
        except OSError:
            return []
        return [message for message in map(decode_message, lines) if message]

    def kill(self) -> None:
        self._tree.kill()
        assert self._child.stdin
        with _reader_may_be_dead():
            self._child.stdin.close()

    def failure(self) -> str:
        """What to say when it has ended without a word."""
        return f"The backend {cause_of_death(self._child.returncode)}. The log is {self.log}"
