"""Children of children, on whichever system this runs. tests/wine does the same on Windows."""

import contextlib
import subprocess
import sys

import psutil
import pytest

from unbake.formats.names import windows_allows
from unbake.formats.process_tree import ProcessTree, cause_of_death

PARENT = """
import subprocess, sys, time
from unbake.formats.protocol import Channel, Message
channel = Channel()
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
channel.send(Message("report", f" {child.pid} "))
channel.listen()
time.sleep(600)
"""


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if process.status() == psutil.STATUS_ZOMBIE or psutil.wait_procs([process], 0.1)[0]:
                break
        else:
            return False
    return True


@pytest.mark.parametrize("how", ["kill", "kill after a crash", "close the input"])
def test_a_grandchild_ends_too(how):
    tree = ProcessTree([sys.executable, "-c", PARENT], stdout=subprocess.PIPE)
    with tree.child as child:
        pid = next(word for line in child.stdout for word in line.split() if word.isdigit())
        grandchild = psutil.Process(int(pid))
        if how == "kill after a crash":
            child.kill()
            child.wait()
        child.stdin.close() if how == "close the input" else tree.kill()
        assert has_ended(grandchild)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (-9, "memory"),
        (0xC000012D, "memory"),
        (0xC0000135, "Visual C++"),
        (0xC0000005, "0xC0000005"),
        (-11, "-11"),
    ],
)
def test_an_exit_code_is_put_into_words(code, words):
    assert words in cause_of_death(code)


def test_names_that_windows_would_misread():
    assert not any(
        map(windows_allows, ["NUL", "aux.blend", "com1 .tar.gz", "a:b.exr", "why?", "end.", "end "])
    )
    assert all(map(windows_allows, ["..", ".hidden", "console.exr", "my.aux", "部屋 é.blend"]))
