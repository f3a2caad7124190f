"""A running Wine. It lives in namespaces of its own, where Debian 13's /usr lies over the system's.

The first process there only waits for its input to close, and the kernel ends all others with it. So neither a
mount nor a process outlasts the tests, however they end.
"""

import contextlib
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import psutil

USER = "Zoë 山田"  # with a space, a letter of the ANSI code page and two beyond it
WINE = "/usr/lib/wine/wine64"
SECONDS = 900  # after which a program counts as hanging
# Wine's own C runtime lacks functions that the wheels call. The rest would open windows or offer downloads.
LIBRARIES = (
    "ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b;winedbg.exe,winemenubuilder.exe,mscoree,mshtml=d"
)
FIRST_PROCESS = f"""
mount --bind "$1" /usr && /usr/lib/wine/wineserver64 --persistent && {WINE} wineboot >&2 </dev/null || exit
echo ready
(read -r _) # while it waits for this child, the shell also reaps the orphans
/usr/lib/wine/wineserver64 --kill
"""


@dataclass(frozen=True)
class Windows:
    prefix: Path
    environ: dict
    first_pid: int

    @property
    def home(self):
        return self.prefix / "drive_c" / "users" / USER

    def name(self, word):
        """A path as Windows spells it, and anything else as text."""
        if not isinstance(word, Path):
            return str(word)
        drive, top = ("C", self.prefix / "drive_c") if word.is_relative_to(self.prefix) else ("Z", "/")
        return f"{drive}:\\" + "\\".join(word.relative_to(top).parts)

    def path(self, name):
        return {"C": self.prefix / "drive_c", "Z": Path("/")}[name[0].upper()].joinpath(*name[3:].split("\\"))

    def start(self, *words, cwd, log, **variables):
        enter = ["--user", "--mount", "--pid", "--preserve-credentials", f"--wdns={cwd}"]
        return subprocess.Popen(
            [shutil.which("nsenter"), f"--target={self.first_pid}", *enter, WINE, *map(self.name, words)],
            env=self.environ | {key: self.name(value) for key, value in variables.items()},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )

    def run(self, *words, cwd, code=0, **variables):
        """Returns what it printed. That goes to a file, since a pipe would wait for the program's children too."""
        with tempfile.TemporaryFile() as log:
            child = self.start(*words, cwd=cwd, log=log, **variables)
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(SECONDS)
            log.seek(0)
            output = log.read().decode(errors="replace")
        assert child.returncode == code, output[-5000:]
        return output


@contextlib.contextmanager
def running(root, prefix):
    prefix.mkdir(exist_ok=True)
    environ = {
        "PATH": "/usr/bin",
        "HOME": str(prefix),
        "XDG_RUNTIME_DIR": str(prefix),
        "USER": USER,
        "LC_ALL": "C.UTF-8",
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": LIBRARIES,
        "KMP_AFFINITY": "disabled",  # torch's OpenMP asks for a layout of processors that Wine does not give
    }
    spaces = ["--map-root-user", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    command = [shutil.which("unshare"), *spaces, "sh", "-c", FIRST_PROCESS, "sh", root / "usr"]
    log = prefix / "boot.txt"
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            command, env=environ, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
        ) as outer,
    ):
        assert outer.stdout.readline() == b"ready\n", (
            f"Wine did not start:\n{log.read_text(errors='replace')}"
        )
        yield Windows(prefix, environ, psutil.Process(outer.pid).children()[0].pid)
