"""Click from Load Example to Apply in a real Blender window, and take the user guide's screenshots.

    BLENDER_USER_RESOURCES=EMPTY_FOLDER blender --factory-startup --enable-event-simulate \\
        --python tests/extension/window_tour.py -- ZIP ENVIRONMENT SCREENSHOT_FOLDER [PHOTOS]

PHOTOS, such as the demo's, replace the practice photos on a Blender that has no denoiser.
It needs `scrot`, and the window at the screen's top left. Prints the longest that a timer callback
held the main thread, and exits with 1 if a step fails.
"""

import os
import subprocess
import sys
import time
import traceback
from pathlib import Path

import bpy

ARCHIVE, ENVIRONMENT, SHOTS, *PHOTOS = sys.argv[sys.argv.index("--") + 1 :]
ADDON = "bl_ext.user_default.unbake"
ticks = []


def window():
    return bpy.context.window_manager.windows[0]


def viewport():
    return max(window().screen.areas, key=lambda area: area.width * area.height)


def region(kind):
    return next(region for region in viewport().regions if region.type == kind)


def event(kind, at, value="NOTHING", **modifiers):
    window().event_simulate(kind, value, x=at[0], y=at[1], **modifiers)


def hovered():
    with bpy.context.temp_override(window=window(), area=viewport(), region=region("UI")):
        if not bpy.ops.ui.copy_python_command_button.poll():
            return ""
        bpy.ops.ui.copy_python_command_button()
    return bpy.context.window_manager.clipboard


def click(command, column=0.25):
    """Move down the sidebar until the pointer is over the button that runs this command."""
    bar = region("UI")
    for y in range(bar.y + bar.height - 150, bar.y, -14):
        at = int(bar.x + column * bar.width), y
        event("MOUSEMOVE", at)
        yield 0.02
        if command in hovered():
            event("LEFTMOUSE", at, "PRESS")
            yield 0.1
            event("LEFTMOUSE", at, "RELEASE")
            yield 0.3
            event("MOUSEMOVE", (bar.x - 40, at[1]))
            yield 1
            return print("clicked", command, flush=True)
    raise AssertionError(f"No button runs {command}")


def until(condition, seconds=600):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "timed out"
        yield 0.5


def capture(name):
    """Blender's own screenshots are black under Xvfb."""
    area = viewport()
    box = f"{area.x},{window().height - area.y - area.height},{area.width},{area.height}"
    subprocess.run(["scrot", "--overwrite", "--autoselect", box, Path(SHOTS) / f"{name}.png"], check=True)


def shoot(name):
    yield 2
    capture(name)


def time_the_timer(jobs):
    tick = jobs.tick

    def timed():
        start = time.perf_counter()
        delay = tick()
        ticks.append(time.perf_counter() - start)
        return delay

    jobs.tick = timed


def tour():
    bpy.ops.extensions.package_install_files(filepath=ARCHIVE, repo="user_default", enable_on_install=True)
    jobs = sys.modules[f"{ADDON}.backend.jobs"]
    time_the_timer(jobs)
    event("ESC", (400, 400), "PRESS")  # closes the splash screen
    yield 1
    viewport().spaces.active.show_region_ui = True
    yield 1
    region("UI").active_panel_category = "Unbake"
    region("UI").tag_redraw()
    yield from shoot("install")
    bpy.context.preferences.addons[ADDON].preferences.environment = ENVIRONMENT
    region("UI").tag_redraw()
    yield 1

    yield from click("load_example")
    scene = window().scene
    viewport().spaces.active.overlay.show_overlays = False
    viewport().spaces.active.region_3d.view_camera_zoom = 10
    scene.unbake.photo_samples = 1 if PHOTOS else 16
    scene.unbake.preset, scene.unbake.minutes = "CUSTOM", 1
    yield from click("render_photos")
    yield from until(lambda: not jobs.running())
    assert scene.unbake.photos, jobs.current.outcome
    scene.unbake.photos = PHOTOS[0] if PHOTOS else scene.unbake.photos
    yield from click("unbake.recover")
    yield from until(lambda: jobs.current.progress.text == "Fitting" and jobs.current.progress.fraction > 0.3)
    yield from shoot("running")
    yield from click("unbake.stop")
    yield from until(lambda: not jobs.running())
    yield from click("unbake.resume", column=0.7)
    yield from until(lambda: not jobs.running())
    assert jobs.current.outcome.text.startswith("Done"), jobs.current.outcome

    def floor():
        return window().scene.objects["Floor"].active_material.name

    yield from click("unbake.apply")
    assert floor() == "Oak (Unbake)"
    event("Z", (region("WINDOW").x + 200, region("WINDOW").y + 200), "PRESS", ctrl=True)
    yield 2
    assert floor() == "Oak" and window().scene.unbake.photos
    yield from click("unbake.apply")
    viewport().spaces.active.shading.light = "FLAT"
    yield from shoot("applied")
    yield from click("ORIGINAL")
    assert floor() == "Oak"
    print(
        f"tour passed: the longest of {len(ticks)} timer callbacks took {max(ticks) * 1000:.1f} ms",
        flush=True,
    )


def advance(steps=tour()):  # noqa: B008
    try:
        return next(steps)
    except StopIteration:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        capture("failure")
        os._exit(1)


bpy.app.timers.register(advance, first_interval=2, persistent=True)
