"""Signals that end a job in a terminal."""

import contextlib
import signal

import pytest

from unbake.commands.terminal import Terminal, Terminated


@pytest.mark.parametrize("then", ["progress", "signal"])
def test_an_ending_that_native_code_swallows_comes_again(then):
    terminal = Terminal()
    with pytest.raises(Terminated) as ending, terminal.ending_cleanly():
        with contextlib.suppress(Terminated):
            signal.raise_signal(signal.SIGTERM)
        terminal.progress("Baking", 0.5) if then == "progress" else signal.raise_signal(signal.SIGTERM)
    assert ending.value.exit_code == 128 + signal.SIGTERM


def test_neither_a_second_signal_nor_progress_cuts_the_tidying_short():
    terminal, tidied = Terminal(), False
    with pytest.raises(Terminated), terminal.ending_cleanly(), contextlib.closing(terminal):
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            terminal.progress("Baking", 0.5)
            tidied = True
    assert tidied
