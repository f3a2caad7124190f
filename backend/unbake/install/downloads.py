"""Running pip and uv: the versions that they may take, the network as the system has it, and why they failed."""

import contextlib
import importlib.resources
import re
import sys
import urllib.request
from collections.abc import Iterator, Mapping
from pathlib import Path

LOCK = "lock.txt"  # beside this file
LONGEST_CAUSE = 400  # characters that a panel shows; the log has the rest
ROOT_CAUSE = r"cause: *(.+)|WARNING: Retrying .* broken by '(.+)'"  # as uv and pip give it
CONFLICT = r"Cannot install (.+) because these package versions have conflicting dependencies"
ADDRESS = r"<[^<>]* at 0x\w+>[:,]? *"  # of a Python object, which tells the user nothing
# The first pattern that a failed command's output holds gives the remedy.
REMEDIES = (
    (r"No space left|not enough space|Disk quota", "Free some space, and install again."),
    (
        r"CERTIFICATE_VERIFY_FAILED|invalid peer certificate|SSL verification|SSLError",
        "A proxy or a virus scanner may be reading secure connections. Have its certificate added to the "
        "system's, check the computer's date, and install again.",
    ),
    (
        r"ProxyError|[Tt]unnel (error|connection)",
        "Check the system's proxy settings, and install again.",
    ),
    (
        r"WinError (5|32)\]|os error (5|32)\)|Permission denied",
        "Turn off Live and baked light, close other Blenders, and install again.",
    ),
    (r"Retrying|Request failed|[Cc]onnection|timed out", "Check the connection, and install again."),
)
LAST_REMEDY = "Install again, and if that fails too, report it with the log."


@contextlib.contextmanager
def locked() -> Iterator[list[str]]:
    """pip's arguments that allow only the tested versions. Inside Blender, the lock lies in a zipped wheel."""
    with importlib.resources.as_file(importlib.resources.files(__package__) / LOCK) as file:
        yield ["--only-binary=:all:", "--constraint", str(file)]


def network_environ(environ: Mapping[str, str]) -> dict[str, str]:
    """With the system's proxy as pip finds it, so that uv takes the same way, and without Blender's certificates.

    Blender points SSL_CERT_FILE at the list in its own Python, and then uv trusts nothing of the system's.
    """
    result = dict(environ)
    certificates = Path(result.get("SSL_CERT_FILE", "")).resolve()
    if certificates.parent.name == "certifi" and certificates.is_relative_to(Path(sys.base_prefix).resolve()):
        result.pop("SSL_CERT_FILE", None)
    if not any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in result):
        proxies = urllib.request.getproxies()
        result |= {
            f"{scheme.upper()}_PROXY": proxies[scheme] for scheme in ("http", "https") if scheme in proxies
        }
    return result


def _errors(lines: list[str]) -> list[str]:
    """The first error, and the root of it: the last cause that uv lists, or why pip last tried again."""
    errors = [found[1] for line in lines if (found := re.match(r"(?:ERROR|[Ee]rror): *(.+)", line))]
    roots = [found[1] or found[2] for line in lines if (found := re.match(ROOT_CAUSE, line))]
    # pip takes a package that it cannot reach for one that is at odds with the lock.
    first = [re.sub(CONFLICT, r"Cannot get the tested version of \1", error) for error in errors[:1]]
    return first and first + roots[-1:]


def cause_in(lines: list[str]) -> str:
    """What a failed command said of its failure. Its last lines are often only a notice or a hint."""
    said = _errors(lines) or [line for line in lines if not line.startswith("[notice]")][-2:]
    text = " ".join(re.sub(ADDRESS, "", one).rstrip(". ") + "." for one in said)
    return text if len(text) <= LONGEST_CAUSE else text[: LONGEST_CAUSE - 3] + "..."


def explain(lines: list[str], code: int) -> str:
    """The cause and the remedy, from the output and the exit code of a failed command."""
    output = "\n".join(lines)
    remedy = next((remedy for pattern, remedy in REMEDIES if re.search(pattern, output)), LAST_REMEDY)
    return f"{cause_in(lines) or f'It ended with code {code}.'} {remedy}"
