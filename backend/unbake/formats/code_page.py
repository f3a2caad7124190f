"""Paths that native libraries can spell on Windows, whatever letters they have."""

import contextlib
import locale
import sys


def use_utf8() -> None:
    """Have C and C++ code take narrow text for UTF-8. Python's own encodings stay as they are.

    It would be the system's code page, and C++ throws at a path with any other letter. Dr.Jit then aborts as it
    is imported, since its cache lies in the user's folder.
    """
    if sys.platform == "win32":
        with contextlib.suppress(locale.Error):  # before Windows 10 of 2018
            locale.setlocale(locale.LC_CTYPE, ".UTF8")
