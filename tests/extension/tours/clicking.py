"""A hand on the window. Each generator yields the seconds to wait before it goes on."""

import subprocess
import sys
import time
from pathlib import Path

import bpy

TOUR, ARCHIVE, ENVIRONMENT, SHOTS, *PHOTOS = sys.argv[sys.argv.index("--") + 1 :]
ADDON = "bl_ext.user_default.unbake"
ticks = []


def window():
    return bpy.context.window_manager.windows[0]


def viewport():
    return next(area for area in window().screen.areas if area.type == "VIEW_3D")


def region(kind, area=None):
    return next(region for region in (area or viewport()).regions if region.type == kind)


def event(kind, at, value="NOTHING", **modifiers):
    window().event_simulate(kind, value, x=at[0], y=at[1], **modifiers)


def hovered(area):
    with bpy.context.temp_override(window=window(), area=area, region=region("UI", area)):
        if not bpy.ops.ui.copy_python_command_button.poll():
            return ""
        bpy.ops.ui.copy_python_command_button()
    return bpy.context.window_manager.clipboard


def click(command, column=0.25, area=None):
    """Move down the sidebar until the pointer is over the button that runs this command."""
    area = area or viewport()
    bar = region("UI", area)
    for y in range(bar.y + bar.height - 32, bar.y, -14):
        at = int(bar.x + column * bar.width), y
        event("MOUSEMOVE", at)
        yield 0.02
        if command in hovered(area):
            event("LEFTMOUSE", at, "PRESS")
            yield 0.1
            event("LEFTMOUSE", at, "RELEASE")
            yield 0.3
            event("MOUSEMOVE", (bar.x - 40, at[1]))
            yield 1
            return print("clicked", command, flush=True)
    raise AssertionError(f"No button runs {command}")


def unfold(name):
    """Python cannot open a panel, so an open copy takes its place."""
    panel = getattr(bpy.types, name)
    for other in [getattr(bpy.types, x) for x in dir(bpy.types) if x.startswith("UNBAKE_PT_")]:
        if getattr(other, "bl_parent_id", "") == name:
            bpy.utils.unregister_class(other)
    bpy.utils.unregister_class(panel)
    bpy.utils.register_class(type(f"{name}_opened", (panel,), {"bl_options": set()}))
    region("UI").tag_redraw()
    yield 1


def assert_fits():
    """A sidebar that fits does not scroll."""
    before = region("UI").view2d.region_to_view(0, 0)[1]
    with bpy.context.temp_override(window=window(), area=viewport(), region=region("UI")):
        bpy.ops.view2d.scroll_down(deltay=-500)
    hidden = before - region("UI").view2d.region_to_view(0, 0)[1]
    assert hidden < 1, f"The sidebar is {hidden:.0f} pixels too high"


def until(condition, seconds=600):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "timed out"
        yield 0.5


def capture(name, whole=False):
    """Blender's own screenshots are black under Xvfb."""
    area = viewport()
    column = (
        [other for other in window().screen.areas if other.x == area.x and other.height > 200]
        if whole
        else [area]
    )
    top, bottom = max(a.y + a.height for a in column), min(a.y for a in column)
    box = f"{area.x},{window().height - top},{area.width},{top - bottom}"
    subprocess.run(["scrot", "--overwrite", "--autoselect", box, Path(SHOTS) / f"{name}.png"], check=True)


def shoot(name, whole=False):
    for _ in range(2):  # panels find their places at the redraw after a change
        region("UI").tag_redraw()
        yield 2
    capture(name, whole)
    if not whole:
        assert_fits()


def time_the_timer(jobs):
    tick = jobs.tick

    def timed():
        start = time.perf_counter()
        delay = tick()
        ticks.append(time.perf_counter() - start)
        return delay

    jobs.tick = timed


def open_sidebar(tab="Unbake"):
    bpy.ops.extensions.package_install_files(filepath=ARCHIVE, repo="user_default", enable_on_install=True)
    jobs = sys.modules[f"{ADDON}.backend.jobs"]
    time_the_timer(jobs)
    event("ESC", (400, 400), "PRESS")  # closes the splash screen
    yield 1
    viewport().spaces.active.show_region_ui = True
    yield 1
    region("UI").active_panel_category = tab
    region("UI").tag_redraw()
    yield from shoot("install" if tab == "Unbake" else "install-light")
    bpy.context.preferences.addons[ADDON].preferences.environment = ENVIRONMENT
    region("UI").tag_redraw()
    yield 1
    return jobs
