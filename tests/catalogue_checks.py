"""Holding the catalogue against Blender's own lists."""

from collections import Counter


def misfits(entries, properties):
    """What Blender has and the entries lack, and the reverse. One choice of an enum calls for all."""
    listed = Counter(name for entry in entries for name in entry.identifiers.split())
    by_choice = {name.split("=")[0] for name in listed if "=" in name}
    expected = Counter()
    for name, found in properties.items():
        expected.update([f"{name}={i.identifier}" for i in found.enum_items] if name in by_choice else [name])
    return [f"unsorted: {x}" for x in expected - listed] + [
        f"unknown or twice: {x}" for x in listed - expected
    ]
