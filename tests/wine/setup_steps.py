"""Fetching Wine, a Windows Python and the Windows wheels into a cache folder. It needs no root.

Nothing is installed on the system, and nothing is ever mounted below the folder, so it may be deleted at any time.
"""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LOCK = ROOT / "backend" / "unbake" / "install" / "lock.txt"
SUITE = "trixie"  # Debian 13, which has Wine 10
KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
LOCALE = Path("usr/lib/locale/C.utf8")  # without it, Wine takes names and arguments for ASCII
PROGRAMS = {
    "apt-get": "Debian's apt",
    "dpkg-deb": "Debian's dpkg",
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "micromamba": "conda-forge's micromamba, which fetches the Windows Python",
}
FOR_WINDOWS = ("--platform=win_amd64", "--only-binary=:all:")
BUILTIN_MARK = slice(64, 96)  # bytes of a DLL, by which Wine knows its own


def cache_folder():
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unbake" / "wine"
    return Path(os.environ.get("UNBAKE_WINE_FOLDER") or usual).resolve()


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        pytest.exit(f"{' '.join(map(str, command))} failed:\n{(done.stdout + done.stderr)[-2000:]}", 1)
    return done.stdout


def check_machine(folder):
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.exit("--wine needs Linux on x86-64.", 1)
    if missing := [f"{name} ({origin})" for name, origin in PROGRAMS.items() if not shutil.which(name)]:
        pytest.exit(f"--wine needs these on the PATH: {'; '.join(missing)}.", 1)
    if not (KEYRING.exists() and ("/" / LOCALE).exists() and Path("/lib64").is_symlink()):
        pytest.exit(f"--wine needs Debian 12 or later, or a system with a merged /usr and {KEYRING}.", 1)
    if any(path.is_relative_to("/usr") for path in (folder, ROOT.resolve())):
        pytest.exit("Wine has a /usr of its own, so neither the project nor its cache can lie there.", 1)
    if subprocess.run(["unshare", "--map-root-user", "--mount", "true"], check=False).returncode:
        pytest.exit("--wine needs user namespaces, which this system does not allow.", 1)


def once(folder, recipe, make):
    """`make` fills the folder, unless it has done so to the end from the same recipe."""
    stamp = folder.with_name(f"{folder.name}.txt")
    if not (folder.exists() and stamp.exists() and stamp.read_text() == recipe):
        print(f"Setting up {folder}", flush=True)
        stamp.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        make(folder)
        stamp.write_text(recipe)
    return folder


def _mirror():
    listed = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not (mirror := os.environ.get("UNBAKE_DEBIAN_MIRROR") or "".join(listed[:1])):
        pytest.exit("apt knows no Debian mirror. Run `apt-get update`, or set UNBAKE_DEBIAN_MIRROR.", 1)
    return mirror


def _unpack_wine(root):
    """apt is told that nothing is installed, so it fetches all that Wine needs, down to the C library."""
    state = root / "apt"
    for name in ("lists/partial", "archives/partial", "parts"):
        (state / name).mkdir(parents=True)
    (state / "status").touch()
    (state / "sources.list").write_text(f"deb [arch=amd64 signed-by={KEYRING}] {_mirror()} {SUITE} main\n")
    places = {
        "Etc::SourceList": "sources.list",
        "Etc::SourceParts": "parts",
        "State::Lists": "lists",
        "State::status": "status",
        "Cache": ".",
        "Cache::archives": "archives",
    }
    apt = [
        "apt-get",
        "-oDebug::NoLocking=1",
        *(f"-oDir::{key}={state / name}" for key, name in places.items()),
    ]
    run(*apt, "update", "--error-on=any")
    run(*apt, "install", "--yes", "--download-only", "--no-install-recommends", "wine64", "dash")
    for package in (state / "archives").glob("*.deb"):
        run("dpkg-deb", "--extract", package, root)
    shutil.rmtree(state)
    shutil.copytree("/" / LOCALE, root / LOCALE)
    # Debian's Wine gets its zlib only as the package is configured, which unpacking leaves out.
    zlib = bytearray((root / "usr/x86_64-w64-mingw32/lib/zlib1.dll").read_bytes())
    zlib[BUILTIN_MARK] = b"Wine builtin DLL".ljust(32, b"\0")
    (root / "usr/lib/x86_64-linux-gnu/wine/x86_64-windows/zlib1.dll").write_bytes(zlib)


def wine_root(cache):
    return once(cache / "debian", SUITE, _unpack_wine)


def _pins(file):
    return [line for line in file.read_text().splitlines() if line and not line.startswith("#")]


def _pip(command, python_version, *arguments):
    run(sys.executable, "-m", "pip", command, *FOR_WINDOWS, f"--python-version={python_version}", *arguments)


def blender_python(cache):
    """As a Windows Blender has it: Python with Microsoft's runtime, `bpy` and its numpy, but none of the backend."""
    wanted = [
        pin for pin in _pins(ROOT / "requirements-dev.txt") if pin.startswith(("bpy=", "numpy=", "psutil="))
    ]

    def make(folder):
        conda = ["--platform=win-64", "--override-channels", "--channel=conda-forge"]
        run("micromamba", "create", "--yes", "--prefix", folder, *conda, "python=3.11")
        shutil.rmtree(
            folder / "lib", ignore_errors=True
        )  # laid out for Linux, and one name with Lib to Windows
        _pip("install", "3.11", "--no-compile", "--target", folder / "Lib" / "site-packages", *wanted)

    return once(cache / "python", " ".join(wanted), make)


def wheels(cache):
    """For the installer's pip, which then needs no network. It fails if it wants any other version."""
    from unbake.install.llvm import WHEEL

    # pip would judge a dependency's conditions by this system, so they are left out and the lock is the list.
    wanted = [pin for pin in _pins(LOCK) if not pin.startswith(("cuda-", "nvidia-", "triton=", "uv="))]

    def make(folder):
        _pip("download", "3.11", "--no-deps", "--dest", folder, *wanted)
        _pip("download", "3.12", "--no-deps", "--dest", folder, WHEEL)

    return once(cache / "wheels", " ".join([*wanted, WHEEL]), make)
