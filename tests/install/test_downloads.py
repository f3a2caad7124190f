"""What a failed download says, and the way that a download takes."""

import os
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from unbake.install import downloads

NOTICE = [
    "[notice] A new release of pip is available: 23.2.1 -> 26.3.1",
    "[notice] To update, run: python.exe -m pip install --upgrade pip",
]


def test_real_pip_without_a_connection(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        index = f"--index-url=http://127.0.0.1:{unanswered.getsockname()[1]}"
        environ = {
            k: v for k, v in os.environ.items() if not k.startswith("PIP_") and "proxy" not in k.lower()
        }
        with downloads.locked() as lock:
            done = subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "pip",
                    "download",
                    "--disable-pip-version-check",
                    "--retries=1",
                    index,
                    *lock,
                    "uv",
                ],
                env=environ | {"PIP_CONFIG_FILE": os.devnull},
                cwd=tmp_path,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                check=False,
            )
    message = downloads.explain([*map(str.strip, done.stdout.splitlines()), *NOTICE], done.returncode)
    assert "refused" in message and message.endswith("Check the connection, and install again.")
    assert "notice" not in message and "0x" not in message and "conflict" not in message


@pytest.mark.parametrize(
    ("lines", "cause", "remedy"),
    [
        (
            [
                "Collecting numpy",
                "ERROR: Could not install packages due to an OSError: [Errno 28] No space left on device",
            ],
            "No space left on device",
            "Free some space",
        ),
        (
            [
                "error: Request failed after 3 retries",
                "cause: client error (Connect)",
                "cause: invalid peer certificate: UnknownIssuer",
            ],
            "UnknownIssuer",
            "certificate added",
        ),
        (
            ["Traceback (most recent call last):", "import pycolmap", "ImportError: DLL load failed"],
            "DLL load failed",
            "report it",
        ),
        ([], "ended with code 3", "report it"),
    ],
)
def test_the_error_is_shown_and_not_the_last_line(lines, cause, remedy):
    message = downloads.explain([*lines, *NOTICE], 3)
    assert cause in message and remedy in message and "pip" not in message


def test_blenders_own_certificates_do_not_hide_the_systems():
    blenders = Path(sys.base_prefix) / "lib" / "site-packages" / "certifi" / "cacert.pem"
    studios = str(Path(sys.base_prefix) / "studio.pem")
    assert "SSL_CERT_FILE" not in downloads.network_environ({"SSL_CERT_FILE": str(blenders)})
    assert downloads.network_environ({"SSL_CERT_FILE": studios})["SSL_CERT_FILE"] == studios


def test_the_systems_proxy_is_passed_on_unless_the_user_names_one(monkeypatch):
    monkeypatch.setattr(
        urllib.request, "getproxies", lambda: {"https": "http://proxy.invalid:80", "ftp": "x"}
    )
    assert downloads.network_environ({}) == {"HTTPS_PROXY": "http://proxy.invalid:80"}
    assert downloads.network_environ({"https_proxy": "mine"}) == {"https_proxy": "mine"}
