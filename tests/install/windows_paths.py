"""The paths that installing the locked Windows wheels makes, from the listings in `wheels.json`."""

import json
from pathlib import Path, PureWindowsPath

TABLE = json.loads(Path(__file__).with_name("wheels.json").read_text())
LONGEST_FILE = 259  # characters: MAX_PATH, less the zero that ends it
LONGEST_FOLDER = 247  # characters: a new folder must leave room for a name of the old 8.3 form
UV_UNPACKS = "uv/archive-v0/" + "x" * 16  # below the environment; the last name is random
CACHED = ".cpython-313.pyc." + "9" * 15  # Python writes a compiled module under its name and an address first


def names_in(wheel):
    """pip writes each straight to its place, and sets an old folder aside under a name of the same length."""
    for name in filter(None, TABLE["windows"][wheel].values()):
        # torch's CUDA build has the same licences, which are its deepest files, under a longer name.
        path = PureWindowsPath(
            name.replace(".dist-info", "+cu130.dist-info") if wheel.startswith("torch-") else name
        )
        yield path
        if path.suffix == ".py":
            yield path.parent / "__pycache__" / (path.stem + CACHED)


def too_long(folder, below="Lib/site-packages"):
    """What Windows would refuse to make, for an environment in that folder."""
    paths = [PureWindowsPath(folder, below, name) for wheel in TABLE["windows"] for name in names_in(wheel)]
    return [str(p) for p in paths if len(str(p)) > LONGEST_FILE or len(str(p.parent)) > LONGEST_FOLDER]
