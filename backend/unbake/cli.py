"""The `unbake` command: the adapter between a terminal and the runner."""

import argparse
import contextlib
import sys
from typing import Any, NoReturn

from . import __version__
from .commands import batch, doctor
from .commands.terminal import Terminal, Terminated, say
from .formats.process_tree import leave
from .jobs import runner
from .jobs.collector import spare_full_passes
from .jobs.outputs import figures_text
from .monitor import WholeJob
from .options import add_jobs, job_of

__all__ = ["Terminal", "main", "program"]

INTERRUPTED = 130  # the shell's exit code for Ctrl+C


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="unbake", description="PBR materials from photos under unknown light.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    doctor.add_parser(commands)
    add_jobs(commands)
    batch.add_parser(commands)
    return parser


def _run_job(args: argparse.Namespace, terminal: Terminal) -> int:
    job = job_of(args)
    if sys.stderr.isatty():  # in a log, a refusal is to be the only line
        terminal.progress("Loading", 0)
    result = runner.run(job, WholeJob(terminal))
    terminal.finish()
    if job.out and (summary := job.summary(result)):
        figures = figures_text(getattr(result, "figures", {}))
        say(f"Wrote {job.out}: {summary}{f' ({figures})' if figures else ''}.", *job.remarks(result, job.out))
    return 0


def main(arguments: list[str] | None = None) -> int:
    if arguments is None:  # the process is ours, not that of a program which calls this
        spare_full_passes()
    args, terminal = _parser().parse_args(arguments), Terminal()
    try:
        with terminal.ending_cleanly(), contextlib.closing(terminal):
            return int(getattr(args, "run", _run_job)(args, terminal))
    except Exception as error:
        if (message := runner.explain(error)) is None:
            raise
        say(f"error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except Terminated as ending:
        return ending.exit_code


def program() -> NoReturn:
    """`main`, as a process of its own."""
    leave(main())
