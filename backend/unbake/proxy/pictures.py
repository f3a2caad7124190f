"""The files of a proxy's picture: the whole, and each light's share beside it."""

from pathlib import Path

import numpy as np

from ..formats.names import legal
from ..formats.store import beside
from ..jobs.outputs import write_picture
from ..monitor import Monitor

LAMP_NAME_LETTERS = 40  # of a share's file name; its number keeps it apart from the others
Shares = list[tuple[str, np.ndarray]]


def write_pictures(path: Path, whole: np.ndarray, shares: Shares, monitor: Monitor) -> None:
    write_picture(path, whole, monitor)
    for number, (name, image) in enumerate(shares, 1):
        ending = f"-{number:02}-{legal(name)[:LAMP_NAME_LETTERS]}{path.suffix}"
        write_picture(beside(path.with_suffix(""), ending), image, monitor)
