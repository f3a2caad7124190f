"""Jobs from command lines. The options follow from the fields of each job of the registry."""

import argparse
import dataclasses
from typing import Any, NoReturn

from .formats.errors import UnbakeError
from .formats.settings import Settings, choices
from .jobs.job import Job
from .registry import all_jobs


def flag_of(field: dataclasses.Field[Any]) -> str:
    """Empty for a positional argument."""
    flag = field.metadata.get("flag")
    return f"--{field.name.replace('_', '-')}" if flag is None else str(flag)


def options_of(kind: type[Job[Any]]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if "parsing" in field.metadata]


def add_settings(parser: argparse.ArgumentParser, kind: type[Settings]) -> None:
    for field in dataclasses.fields(kind):
        parsing: dict[str, Any] = {"choices": choices(field)} if choices(field) else {"type": field.type}
        if field.type is bool:
            parsing = {"action": argparse.BooleanOptionalAction}
        text = f"{field.metadata['help']} (default: {field.default})"
        parser.add_argument(flag_of(field), default=argparse.SUPPRESS, help=text, **parsing)


def _add_options(parser: argparse.ArgumentParser, kind: type[Job[Any]]) -> None:
    groups: dict[str, Any] = {"": parser}
    for field in options_of(kind):
        parsing, group = field.metadata["parsing"], field.metadata["group"]
        if group not in groups:
            groups[group] = parser.add_mutually_exclusive_group()
        if flag := flag_of(field):
            groups[group].add_argument(flag, dest=field.name, default=argparse.SUPPRESS, **parsing)
        else:
            parser.add_argument(field.name, **parsing)
    if kind.settings is not None:
        add_settings(parser, type(kind.settings))
    parser.set_defaults(kind=kind)


def add_jobs(commands: Any, with_help: bool = True) -> None:
    """To what `add_subparsers` returned. A command of two words is an action of a group."""
    jobs, groups = all_jobs(), {"": commands}
    for command, kind in jobs.items():
        group, _, name = command.rpartition(" ")
        title = (kind.__doc__ or "").partition("\n")[0]
        if group not in groups:
            others = [
                other.split()[1] for other in jobs if other.startswith(f"{group} ") and other != command
            ]
            text = title + (f"; also {' and '.join(others)}" if others else "")
            parser = commands.add_parser(group, help=text, description=text, add_help=with_help)
            groups[group] = parser.add_subparsers(required=True, metavar="ACTION")
        _add_options(groups[group].add_parser(name, help=title, description=title, add_help=with_help), kind)


def job_of(args: argparse.Namespace) -> Job[Any]:
    given = dict(vars(args))
    kind: type[Job[Any]] = given.pop("kind")
    for field in options_of(kind):
        if field.name in given and (convert := field.metadata["convert"]):
            given[field.name] = convert(given[field.name])
    return kind.from_options(given)


class _Refusing(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UnbakeError(message)


class JobParser:
    """For command lines that nobody typed. It has no --help, which would end the process with success."""

    def __init__(self) -> None:
        self._parser = _Refusing(add_help=False)
        add_jobs(self._parser.add_subparsers(required=True, metavar="COMMAND"), with_help=False)

    def __call__(self, arguments: list[str]) -> Job[Any]:
        return job_of(self._parser.parse_args(arguments))
