"""Cases for Blender's Windows module, in the manner of tests/extension/in_blender.py."""

import contextlib
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import bpy
import in_blender
import psutil
from in_blender import (
    COLORS,
    ENVIRONMENT,
    HERE,
    assert_recovered,
    install,
    job,
    module,
    ops,
    refusal,
    run,
    shape,
    small_room,
    wait_for,
)
from install_in_blender import newcomer
from relight_in_blender import relight_and_paint

in_blender.is_alive = psutil.pid_exists  # to Windows, signal 0 is Ctrl+C
PYTHON = str(Path(ENVIRONMENT) / "Scripts" / "python.exe")
PATIENCE = 200  # seconds after which what is awaited will never come
# A worker that has started a program, as the installer starts pip.
WITH_A_CHILD = """
import os, subprocess, sys, time
from unbake.formats.protocol import Channel, Message
channel = Channel()
child = subprocess.Popen([sys._base_executable, "-c", "import time; time.sleep(3600)"])
channel.send(Message("report", f"{os.getpid()} {child.pid}"))
if "listen" in sys.argv:
    channel.listen()
time.sleep(3600)
"""


def until(condition):
    end = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return found


def taskkill(pid):
    """As the Task Manager ends one process."""
    subprocess.run(["taskkill", "/F", "/PID", str(pid)], check=True, capture_output=True)


def programs_in(folder):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            found += [process] * (str(folder) in " ".join(process.cmdline()[:1]))
    return found


def _install_to_the_end():
    ops.install_backend()
    assert job().outcome.text == "The backend is installed.", job()
    (HERE / "environment.txt").write_text(str(module("backend.paths").environment()), encoding="utf-8")


def update_backend():
    install(environment="")
    bpy.context.preferences.system.use_online_access = True
    _install_to_the_end()


def install_backend():
    install(environment="")
    bpy.context.preferences.system.use_online_access = True
    ops.install_backend(wait=False)
    environment = module("backend.paths").environment()
    wait_for(lambda: programs_in(environment))
    ops.cancel()
    assert not programs_in(environment) and "not installed" in refusal(ops.check_backend)
    _install_to_the_end()


def start(code, order=None):
    return module("backend.process").Process([PYTHON, "-c", code], order or {}, HERE)


def start_with_a_child():
    """An environment's python.exe only starts the real one, so there are three processes."""
    process = start(WITH_A_CHILD)
    return process, [process.pid, *map(int, until(process.new_messages)[0].text.split())]


def pipes():
    install()
    protocol = sys.modules["unbake.formats.protocol"]
    text = "é 照片\r\n\x1a" * 10_000  # a pipe in text mode would change the line end, and stop at Ctrl+Z
    echo = f"""
import pathlib, time
from unbake.formats.protocol import Channel, Message
channel = Channel()
while not pathlib.Path("sent").exists():
    time.sleep(0.02)
print({text[:4]!a})
channel.send(channel.receive(Message))
channel.listen(lambda: channel.send(Message("done")))
time.sleep(3600)
"""
    process = start(echo, protocol.Message("report", text))  # Blender must not wait for a child to read it
    (HERE / "sent").touch()
    assert until(process.new_messages)[0].text == text
    process.request_stop()
    assert until(process.new_messages)[0].kind == "done"
    process.kill()

    for code, words in ((0xC0000005, "0xC0000005"), (0xC0000017, "memory"), (0xC0000135, "Visual C++")):
        process = start(f"import ctypes; ctypes.windll.kernel32.ExitProcess(ctypes.c_uint({code}))")
        until(process.exit_code)
        process.request_stop()
        process.kill()
        assert words in process.failure(), process.failure()


def exit_that_would_hang():
    """A library's tidying that never ends, as it does by chance with the real ones."""
    install()
    hang = "import atexit, runpy, time; atexit.register(time.sleep, 3600); "
    order = sys.modules["unbake.formats.protocol"].Job(doctor=True)
    process = start(f"{hang}runpy.run_module('unbake.worker', run_name='__main__')", order)
    until(lambda: process.exit_code() is not None)
    assert process.exit_code() == 0 and process.new_messages()[-1].text == "The backend works."


def children_end():
    install()
    process, pids = start_with_a_child()
    process.kill()
    assert not any(map(psutil.pid_exists, pids))

    process, pids = start_with_a_child()
    taskkill(pids[1])
    until(process.exit_code)
    process.kill()
    assert not any(map(psutil.pid_exists, pids))


def input_closes():
    """For a client of the protocol other than the extension."""
    install()
    pipe = subprocess.PIPE
    with subprocess.Popen([PYTHON, "-c", WITH_A_CHILD, "listen"], stdin=pipe, stdout=pipe) as worker:
        message = sys.modules["unbake.formats.protocol"].decode_message(
            next(filter(bytes.strip, worker.stdout))
        )
        pids = list(map(int, message.text.split()))
        assert all(map(psutil.pid_exists, pids))
    until(lambda: not any(map(psutil.pid_exists, pids)))


def blender_crashes():
    install()
    _, pids = start_with_a_child()
    assert all(map(psutil.pid_exists, pids))
    print("blender_crashes passed, leaving", *pids, flush=True)
    taskkill(os.getpid())


def stop_kill_and_resume():
    install()
    small_room()
    ops.recover(wait=False)
    wait_for(lambda: job().progress.text == "Fitting" and job().progress.fraction > 0.55)
    ops.stop()
    assert job().outcome.text.startswith("Stopped"), job()

    ops.resume(wait=False)
    wait_for(lambda: job().progress.text == "Fitting")
    assert job().progress.fraction > 0.55
    taskkill(job().process.pid)
    assert str(job().process.log) in refusal(ops.wait)

    ops.resume(wait=False)
    wait_for(lambda: job().progress.text == "Fitting")
    assert job().progress.fraction > 0.55
    ops.wait()
    assert module("recover.session").session(bpy.context.scene).preview.shape == (5, 48, 48, 3)
    ops.apply()
    for name, color in COLORS.items():
        assert_recovered(name, color)


def live():
    relight_and_paint()
    assert not list(Path(bpy.utils.extension_path_user(in_blender.ADDON)).glob("live/*")), "a file was in use"


def _glowing_room():
    """Walls that give off 0.5 and reflect half, so that the radiance is 1 everywhere."""
    walls = shape("cube", "Walls", (0.5, 0.5, 0.5), glow=0.5, size=4)
    in_blender.shader_of(walls.active_material).inputs["Specular IOR Level"].default_value = 0
    bpy.ops.object.camera_add()
    scene = bpy.context.scene
    scene.camera, scene.unbake_light.minutes, scene.unbake_light.steps = bpy.context.object, 0.1, 60
    bpy.ops.wm.save_as_mainfile(filepath=str(HERE / "部屋.blend"))
    ops.bake_light()
    return scene


def _show(session, look, size):
    session.wanted = replace(look, film=type(look.film)(*size))
    until(lambda: session.poll() is None or session.failure or session.shows())
    assert not session.failure, session.failure
    assert session.frames.latest.shape == (4, size[1], size[0])
    assert abs(session.frames.latest[:3].mean() - 1) < 0.1


def baked_viewport():
    install()
    scene, sessions = _glowing_room(), module("walk.sessions")
    formats = sys.modules["unbake.formats.radiosity"]
    look = formats.Look(0, module("walk.engine").export_camera(scene.camera), formats.Film(1, 1))
    first = sessions.session_for(1, scene, (96, 64))
    for size in ((40, 30), (96, 64), (24, 80)):
        _show(first, look, size)

    held = first.frames.latest  # as a drawing that is under way
    second = sessions.session_for(1, scene, (128, 96))
    _show(second, look, (128, 96))
    assert first.process.exit_code() is not None and abs(held[:3].mean() - 1) < 0.1
    sessions.close_all()
    assert not second.folder.exists(), "a file was in use"


run({"newcomer": newcomer} | globals())
