"""Programs that were written against the last release go on working. `surface.json` is what 7efc500 had."""

import json

from samples import RELEASED

from surface import commands, parameters_of

SURFACE = json.loads((RELEASED / "surface.json").read_text())


def accepts(now, then):
    """Whether every call that suited the parameters `then` suits those `now`."""
    positional = [name.strip("=") for name in then if not name.startswith("*")]
    in_place = [name.strip("=") for name in now[: len(positional)]] == positional
    required_now, required_then = (
        {x.strip("*") for x in some if not x.endswith("=")} for some in (now, then)
    )
    return (
        in_place
        and required_now <= required_then
        and {x.strip("*=") for x in then} <= {x.strip("*=") for x in now}
    )


def test_every_name_is_there_and_takes_the_same_arguments():
    assert not accepts(["a", "c=", "b="], ["a", "b="]) and not accepts(["a", "b"], ["a"])
    now = {name: parameters_of(name) for name in SURFACE["names"]}
    assert [name for name, then in SURFACE["names"].items() if then and not accepts(now[name], then)] == []


def test_every_flag_is_there_and_takes_the_same_values():
    now = commands()
    for flag, (count, required, choices) in SURFACE["commands"].items():
        assert now[flag][0] == count and now[flag][1] <= required and set(now[flag][2]) >= set(choices), flag
