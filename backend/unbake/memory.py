"""Whether work fits in the computer's memory. It is asked first, since a process that runs out may be killed."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from .formats.errors import UnbakeError

SHARE = 0.7  # of the installed memory; Blender and the system need the rest
CGROUPS = Path("/sys/fs/cgroup")
OWN = Path("/proc/self")
LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: version 2, and version 1
GB = 1 << 30


def installed_bytes() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value << 10 if known else sys.maxsize  # some virtual machines do not tell
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _group_limits() -> Iterator[int]:
    """Of the control group that it runs in, as in a container or on a cluster, and of those above."""
    for line in (OWN / "cgroup").read_text().splitlines():
        _, controller, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents) if controller in LIMIT_FILES else ():
            with contextlib.suppress(OSError, ValueError):
                yield int(
                    (CGROUPS / controller / folder.relative_to("/") / LIMIT_FILES[controller]).read_text()
                )


def _rooms_under_limits() -> Iterator[int]:
    if sys.platform != "linux":
        return
    import resource

    mapped, resident, _, _, _, data, _ = (
        int(pages) * os.sysconf("SC_PAGE_SIZE") for pages in (OWN / "statm").read_text().split()
    )
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used
    yield from (limit - resident for limit in _group_limits())


def spare_bytes() -> float:
    rooms = [SHARE * installed_bytes()]
    with contextlib.suppress(OSError, ValueError):
        rooms.extend(_rooms_under_limits())
    return max(min(rooms), 0)


def require_memory(needed: float, subject: str, remedy: str) -> None:
    """`subject` is a plural."""
    if needed > (spare := spare_bytes()):
        raise UnbakeError(
            f"{subject} need about {needed / GB:.1f} GB of memory, and this computer can spare "
            f"{spare / GB:.1f} GB. {remedy}"
        )


def fits_in_memory(texels: int, bytes_a_texel: float) -> bool:
    return texels * bytes_a_texel <= spare_bytes()


def check_memory(texels: int, bytes_a_texel: float) -> None:
    subject = f"Textures of that size, {texels / 1e6:,.0f} million texels in all,"
    require_memory(texels * bytes_a_texel, subject, "Choose a smaller size.")
