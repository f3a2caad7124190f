"""Whether textures fit in the computer's memory."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

from ..formats.errors import UnbakeError

SHARE = 0.7  # of the installed memory; Blender and the system need the rest
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def installed_bytes() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value << 10 if known else sys.maxsize  # some virtual machines do not tell
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        return min(installed, int(CONTAINER_LIMIT.read_text()))
    return installed


def fits_in_memory(texels: int, bytes_a_texel: float) -> bool:
    return texels * bytes_a_texel <= SHARE * installed_bytes()


def check_memory(texels: int, bytes_a_texel: float) -> None:
    if not fits_in_memory(texels, bytes_a_texel):
        raise UnbakeError(
            f"Textures of that size, {texels / 1e6:,.0f} million texels in all, need about "
            f"{texels * bytes_a_texel / 2**30:.0f} GB of memory, and this computer can spare "
            f"{SHARE * installed_bytes() / 2**30:.0f} GB. Choose a smaller size."
        )
