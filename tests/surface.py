"""The public surface as plain data. Run with a release on the path, it prints that release's."""

import argparse
import ast
import importlib
import inspect
import json
import pkgutil

import unbake.cli
import unbake.formats


def _parameters(function):
    """Each as it is written in a signature, less its default's value: `name`, `name=` or `*name=`."""
    return [
        "*" * (one.kind == one.KEYWORD_ONLY) + name + "=" * (one.default is not one.empty)
        for name, one in inspect.signature(function).parameters.items()
    ]


def _defined_in(module):
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for name in ast.walk(node):
                if (
                    isinstance(name, ast.Name)
                    and isinstance(name.ctx, ast.Store)
                    and hasattr(module, name.id)
                ):
                    yield name.id


def parameters_of(name):
    """None for what is no function or class of Unbake's."""
    value = pkgutil.resolve_name(name)
    function = value.__init__ if inspect.isclass(value) else value
    return (
        _parameters(value) if inspect.isfunction(function) and value.__module__.startswith("unbake") else None
    )


def names():
    formats = [f"unbake.formats.{one.name}" for one in pkgutil.iter_modules(unbake.formats.__path__)]
    for module in map(importlib.import_module, ["unbake.api", "unbake.monitor", *formats]):
        for name in (name for name in _defined_in(module) if not name.startswith("_")):
            yield f"{module.__name__}:{name}"
            if inspect.isclass(value := getattr(module, name)) and value.__module__ == module.__name__:
                yield from (f"{module.__name__}:{name}.{x}" for x in vars(value) if not x.startswith("_"))
    yield "unbake.cli:main"


def commands(parser=None, words=""):
    found, parser = {}, parser or unbake.cli._parser()
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= commands(inner, f"{words} {name}".strip())
        for flag in action.option_strings:
            found[f"{words} {flag}".strip()] = [action.nargs, action.required, list(action.choices or ())]
    return found


if __name__ == "__main__":
    surface = {"names": {name: parameters_of(name) for name in names()}, "commands": commands()}
    print(json.dumps(surface).replace('], "', '],\n"').replace('null, "', 'null,\n"'))
