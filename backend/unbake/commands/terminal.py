"""A job in a terminal: its progress bar, its messages and the signals that end it."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from tqdm import tqdm

from ..monitor import Monitor

ENDING_SIGNALS = ("SIGTERM", "SIGHUP", "SIGBREAK")  # no system has all of them


class Terminated(BaseException):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number  # as a shell reports it


def say(*lines: str, file: TextIO | None = None) -> None:
    """A file's name need not be text in the terminal's encoding, or in any."""
    stream = file or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for line in lines:
        readable = os.fsencode(line).decode(sys.getfilesystemencoding(), "backslashreplace")
        tqdm.write(readable.encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextlib.contextmanager
def _handling(number: int, handler: Callable[..., None]) -> Iterator[None]:
    """Only the main thread can, and a signal that is ignored, as under nohup, stays so."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(number) is None:
        yield
        return
    before = signal.signal(number, handler)
    if before == signal.SIG_IGN and number != signal.SIGINT:
        signal.signal(number, before)
    try:
        yield
    finally:
        signal.signal(number, before)


def _is_unwinding() -> bool:
    return sys.exc_info()[1] is not None


class Terminal(Monitor):
    def __init__(self) -> None:
        super().__init__()
        self.bar: Any = None
        self.ending_signal = 0  # the first that has asked the process to end

    def show_warning(self, message: str) -> None:
        say(f"warning: {message}", file=sys.stderr)

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        if self.ending_signal and not _is_unwinding():
            raise Terminated(self.ending_signal)
        if self.bar is None:
            interval = 0.2 if sys.stderr.isatty() else 30
            layout = "{desc:<20}{percentage:3.0f}% |{bar}|{postfix}"
            self.bar = tqdm(desc=stage, total=1, bar_format=layout, mininterval=interval, miniters=0)
        self.bar.set_description_str(stage, refresh=False)
        self.bar.set_postfix_str(
            f"{tqdm.format_interval(seconds_left)} left" if seconds_left else "", refresh=False
        )
        self.bar.update(fraction - self.bar.n)

    def finish(self) -> None:
        if self.bar is not None:
            self.progress("Stopped" if self.stop_requested else "Done", 1)
        self.close()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    @contextlib.contextmanager
    def ending_cleanly(self) -> Iterator[None]:
        """A signal that asks the process to end raises `Terminated`, so that its scratch files are removed.

        Native code that calls Python can swallow that, so the next progress or signal raises it again.
        """

        def terminate(number: int, _: Any) -> None:
            tidying = self.ending_signal and _is_unwinding()  # a second signal must not cut that short
            self.ending_signal = self.ending_signal or number
            if not tidying:
                raise Terminated(self.ending_signal)

        with contextlib.ExitStack() as stack:
            for name in ENDING_SIGNALS:
                if hasattr(signal, name):
                    stack.enter_context(_handling(getattr(signal, name), terminate))
            try:
                yield
            except Exception:
                if self.ending_signal:  # Dr.Jit wraps what is raised while it traces a loop
                    raise Terminated(self.ending_signal) from None
                raise

    @contextlib.contextmanager
    def stopping_gently(self) -> Iterator[None]:
        """The first Ctrl+C asks for the result so far, and the second aborts."""

        def interrupt(*_: Any) -> None:
            if self.stop_requested:
                raise KeyboardInterrupt
            self.stop_requested = True
            say("Stopping with the result so far. Press Ctrl+C again to abort.", file=sys.stderr)

        with _handling(signal.SIGINT, interrupt):
            yield
