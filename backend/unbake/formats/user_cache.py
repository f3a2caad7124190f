"""Where Unbake keeps what it can find out again."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path:
    """Raises RuntimeError for a user without a home."""
    usual = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("LOCALAPPDATA", "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "unbake"
