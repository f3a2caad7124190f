"""File names for things that may have any name in Blender."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable

NAME_BYTES = 200  # file systems hold 255; the rest is room for a number, a suffix and a scratch file's prefix
_ILLEGAL = re.compile(r'[<>:"/\\|?*\x00-\x1f]')
_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # of Windows, which no suffix turns into files
_UNUSABLE = re.compile(rf"(|{_DEVICES}) *(\..*)?", re.IGNORECASE)  # also empty or hidden
_DEVICE = re.compile(rf"({_DEVICES}) *(\..*)?", re.IGNORECASE)


def _bytes(name: str) -> bytes:
    return name.encode(errors="surrogatepass")


def _with_checksum(start: str, name: str) -> str:
    checksum = f"~{zlib.crc32(_bytes(name)):08x}"
    return _bytes(start)[: NAME_BYTES - len(checksum)].decode(errors="ignore") + checksum


def legal(name: str) -> str:
    """Without the characters that a path cannot hold on some system."""
    return _ILLEGAL.sub("_", name).strip()


def windows_allows(name: str) -> bool:
    """It would write a device's name to that device, hide what follows a colon, and drop a last dot or space."""
    trimmed = name != ".." and name.endswith((".", " "))
    return not (_ILLEGAL.search(name) or _DEVICE.fullmatch(name) or trimmed)


def shortened(name: str) -> str:
    """Names that differ only beyond the cut stay distinct."""
    return name if len(_bytes(name)) <= NAME_BYTES else _with_checksum(name, name)


def file_name(name: str) -> str:
    """Legal and short enough. Distinct names may give the same one; see `distinct_stems`."""
    return shortened(legal(name))


def loose_key(name: str) -> str:
    """A name as file systems and people vary it: in case, Unicode form and characters a path cannot hold."""
    return unicodedata.normalize("NFC", legal(name)).casefold()


def tagged_stem(name: str) -> str:
    """It ends with a checksum of the exact name, which tells it from all that are spelled alike."""
    return _with_checksum(legal(name).replace(".", "_"), name)


def distinct_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name, the stem of a file of its own on any file system: the name itself, where that will do."""
    names = list(dict.fromkeys(names))
    counts = Counter(map(loose_key, names))

    def will_do(name: str) -> bool:
        fits = len(_bytes(name)) <= NAME_BYTES
        return fits and counts[loose_key(name)] == 1 and not _UNUSABLE.fullmatch(legal(name))

    return {name: legal(name) if will_do(name) else tagged_stem(name) for name in names}
