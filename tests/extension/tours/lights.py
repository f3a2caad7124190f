"""Relighting and baked light."""

import sys
import time
from pathlib import Path

import bpy
from mathutils import Quaternion, Vector

from .clicking import (
    ADDON,
    SHOTS,
    capture,
    click,
    event,
    open_sidebar,
    region,
    shoot,
    unfold,
    until,
    viewport,
    window,
)


def lighting_tour():
    jobs = yield from open_sidebar("Unbake Light")
    live, trial = (sys.modules[f"{ADDON}.{name}"] for name in ("relight.live", "paint.trial"))
    yield from click("load_example")
    scene, view = window().scene, viewport().spaces.active
    view.region_3d.view_camera_zoom, view.region_3d.view_camera_offset = 10, (0.07, 0)
    view.shading.type, scene.unbake_relight.minutes = "WIREFRAME", 1
    with bpy.context.temp_override(window=window(), area=viewport()):
        bpy.ops.object.light_add(type="POINT", location=(1.7, 2.6, 1.3))
    lamp = window().view_layer.objects.active
    lamp.data.energy, lamp.data.shadow_soft_size, lamp.data.color = 40, 0.08, (1, 0.75, 0.5)
    yield from click("train_proxy")
    yield from until(lambda: jobs.current.progress.text == "Fitting" and jobs.current.progress.fraction > 0.7)
    yield from shoot("training")
    yield from until(lambda: not jobs.running())
    for name in ("Daylight", "Lamplight"):
        sys.modules[f"{ADDON}.export.fingerprint"].emission_sockets(bpy.data.materials[name])[
            1
        ].default_value *= 0.08

    def settled():
        yield 1
        yield from until(lambda: live.current.shows() and not live.current.edited)

    yield from click("unbake.live")
    yield from settled()
    yield from shoot("live-before")
    before, at = live.current.picture(0), (region("WINDOW").x + 300, region("WINDOW").y + 400)
    event("MOUSEMOVE", at)
    event("G", at, "PRESS")
    for step in range(1, 11):
        yield 0.4
        event("MOUSEMOVE", (at[0] + 36 * step, at[1] + 4 * step))
    yield 1
    assert abs(live.current.picture(0) - before).mean() > 0.1 * before[..., :3].mean(), (
        "it follows during the drag"
    )
    event("RET", (at[0] + 360, at[1] + 40), "PRESS")
    yield from settled()
    yield from shoot("live-after")
    scene.unbake_relight.compare_samples = 8
    yield from click("unbake.compare")
    yield from until(lambda: not jobs.running())
    yield from shoot("compare")

    yield from click("paint_target")
    yield from until(lambda: scene.tool_settings.image_paint.brush, 20)
    yield 2
    editor = next(area for area in window().screen.areas if area.type == "IMAGE_EDITOR")
    capture("paint-target", whole=True)
    brush = scene.tool_settings.image_paint.brush
    brush.color = scene.tool_settings.unified_paint_settings.color = 0.35, 0.55, 1
    scene.tool_settings.unified_paint_settings.size = 22
    left, bottom = editor.regions[-1].view2d.view_to_region(0.2, 0.55)
    stroke = [
        (editor.regions[-1].x + left + 5 * i, editor.regions[-1].y + bottom + 22 * (i % 2)) for i in range(12)
    ]
    event("MOUSEMOVE", stroke[0])
    event("LEFTMOUSE", stroke[0], "PRESS")
    for at in stroke:
        yield 0.15
        event("MOUSEMOVE", at)
    event("LEFTMOUSE", stroke[-1], "RELEASE")
    yield 1
    yield from click("suggest=True", area=editor)
    yield from until(lambda: not trial.current.running)
    yield from settled()
    yield from shoot("painted", whole=True)
    assert sum(obj.type == "LIGHT" for obj in scene.objects) > 1
    yield from click("accept_lamps", area=editor)
    event("MOUSEMOVE", at := (region("WINDOW").x + 100, region("WINDOW").y + 100))
    event("Z", at, "PRESS", ctrl=True)
    yield 2
    assert sum(obj.type == "LIGHT" for obj in window().scene.objects) == 1
    print("tour passed", flush=True)


def settle(session):
    yield 0.5
    yield from until(lambda: session.shows() and not session.edited)


def orbit(area, steps, stride=3):
    """With the middle button, which is still down at the end."""
    at = area.x + area.width // 3, area.y + area.height // 2
    event("MOUSEMOVE", at)
    event("MIDDLEMOUSE", at, "PRESS")
    for step in range(steps):
        yield 0.05
        event("MOUSEMOVE", end := (at[0] + stride * step, at[1]))
    return end


def turn(area, steps, stride=3):
    event("MIDDLEMOUSE", (yield from orbit(area, steps, stride)), "RELEASE")
    yield 0.5


def train_a_free_view_while_live(jobs, live):
    scene, view = window().scene, viewport().spaces.active
    settings = scene.unbake_relight
    settings.steps, settings.width = 2, 160
    bpy.ops.wm.save_as_mainfile(filepath=str(Path(SHOTS) / "room.blend"))
    yield from click("train_proxy")
    yield from until(lambda: not jobs.running())
    yield from click("unbake.live")
    yield from settle(session := live.current)
    view.region_3d.view_distance, view.lens = 3, 40
    yield from turn(viewport(), 4)
    yield from shoot("left-the-camera")
    settings.free_view, settings.steps, settings.minutes, settings.width = True, 0, 2, 960
    yield from click("train_proxy")
    yield from shoot("training-while-live")
    yield from until(lambda: not jobs.running())
    yield from until(lambda: session.has_free_view)
    assert live.current is session
    settings.proxies[0].show = False
    bpy.ops.wm.save_mainfile()
    return session


def follow_two_viewports(session):
    first = viewport()
    first.spaces.active.shading.type = "WIREFRAME"
    with bpy.context.temp_override(window=window(), area=first):
        bpy.ops.screen.area_split(direction="HORIZONTAL", factor=0.4)
    yield 1
    second = next(area for area in window().screen.areas if area.type == "VIEW_3D" and area != first)
    for area in (first, second):
        yield from turn(area, 4)
        assert session.follower.followed == area.spaces.active.region_3d.as_pointer()
    yield from until(lambda: session.shows(1), 60)
    serial = session.request.serial
    yield 2
    assert session.request.serial == serial, "at rest, nothing more is asked"
    capture("free-two", whole=True)


def render_from_the_free_view(session):
    scene, view = window().scene, viewport().spaces.active
    yield from click("free_view_engine", column=0.85)
    view.shading.type = "RENDERED"
    yield 1
    yield from until(lambda: session.shows(1), 60)
    yield from shoot("free-rendered")
    bpy.context.preferences.view.render_display_type, scene.render.resolution_percentage = "NONE", 10
    yield from click("render_free_view")
    yield from until(lambda: not bpy.app.is_job_running("RENDER"))
    bpy.data.images["Render Result"].save_render(str(Path(SHOTS) / "free-render.png"))


def free_tour():
    jobs = yield from open_sidebar("Unbake Light")
    yield from click("load_example")
    scene, view = window().scene, viewport().spaces.active
    with bpy.context.temp_override(window=window(), area=viewport()):
        bpy.ops.object.light_add(type="POINT", location=(1.7, 2.6, 1.3))
    lamp, view.shading.type = window().view_layer.objects.active.data, "WIREFRAME"
    lamp.energy, lamp.shadow_soft_size, lamp.color = 40, 0.08, (1, 0.75, 0.5)
    view.show_gizmo_object_translate = True
    session = yield from train_a_free_view_while_live(jobs, sys.modules[f"{ADDON}.relight.live"])
    before = session.request.serial
    end = yield from orbit(viewport(), 20, stride=2)
    capture("free-moving")
    event("MIDDLEMOUSE", end, "RELEASE")
    assert session.request.serial > before + 1, "it follows during the orbit"
    yield from settle(session)
    yield from shoot("free-view")
    scene.render.preview_pixel_size = "8"
    scene.camera.data.dof.use_dof, scene.camera.data.dof.aperture_fstop = True, 0.5
    for perspective in ("ORTHO", "CAMERA"):
        view.region_3d.view_perspective = perspective
        yield from settle(session)
        camera = session.request.viewpoint.camera
        assert camera.orthographic if perspective == "ORTHO" else camera.aperture
        capture(f"free-{perspective.lower()}")
    yield from render_from_the_free_view(session)
    yield from follow_two_viewports(session)
    print("tour passed", flush=True)


def walk_tour():
    jobs = yield from open_sidebar("Unbake Light")
    yield from unfold("UNBAKE_PT_walk")
    yield from click("load_example")
    scene, view = window().scene, viewport().spaces.active
    scene.unbake_light.minutes, view.lens, view.overlay.show_floor = 1, 35, False
    bpy.ops.wm.save_as_mainfile(filepath=str(Path(SHOTS) / "room.blend"))
    yield from click("bake_light")
    yield from until(lambda: not jobs.running())
    yield from click("unbake.walk")
    sessions = sys.modules[f"{ADDON}.walk.sessions"].sessions

    def settled():
        yield 1
        yield from until(lambda: sessions and all(session.shows() for session in sessions.values()), 120)

    yield from settled()
    assert sys.modules[f"{ADDON}.walk.operators"].staleness(bpy.context) is None
    (session,), eye = sessions.values(), scene.camera.matrix_world
    view.region_3d.view_perspective, view.region_3d.view_distance = "PERSP", 0.1
    before, start = session.frames.count, time.monotonic()
    for step in range(40):
        view.region_3d.view_rotation = Quaternion((0, 0, 1), 0.006 * step) @ eye.to_quaternion()
        view.region_3d.view_location = eye @ Vector((0, 0, -0.1 - 0.02 * step))
        yield 0.02
    print(f"{(session.frames.count - before) / (time.monotonic() - start):.1f} frames a second", flush=True)
    capture("walk-moving")
    yield from settled()
    yield from shoot("walk")
    scene.unbake_light.minutes = 0.1  # an export switches the engine under the rendered viewport
    yield from click("bake_light")
    yield from until(lambda: not jobs.running())
    yield from settled()
    assert view.shading.type == "RENDERED"
    capture("walk-updated")
    yield from click("unbake.walk")
    yield from until(lambda: not sessions, 5)
    scene.render.resolution_percentage = 25
    yield from click("render_baked")
    yield from until(lambda: not bpy.app.is_job_running("RENDER"), 120)
    bpy.data.images["Render Result"].save_render(str(Path(SHOTS) / "walk-render.png"))
    print("tour passed", flush=True)
