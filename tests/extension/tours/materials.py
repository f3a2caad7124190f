"""From a capture or photos to materials."""

from pathlib import Path

import bpy
from bpy_extras.view3d_utils import location_3d_to_region_2d
from mathutils import Euler, Vector

from .clicking import (
    PHOTOS,
    SHOTS,
    click,
    event,
    open_sidebar,
    region,
    shoot,
    ticks,
    unfold,
    until,
    viewport,
    window,
)


def scan_tour():
    jobs = yield from open_sidebar()
    with bpy.context.temp_override(window=window(), area=viewport()):
        bpy.ops.unbake.import_capture(filepath=PHOTOS[0])
    yield from until(lambda: not jobs.running())
    scene, view, shown = window().scene, viewport().spaces.active, []
    assert scene.objects["Cube"].hide_render, jobs.current.outcome
    bpy.ops.wm.save_as_mainfile(filepath=str(Path(SHOTS) / "scan.blend"))
    view.overlay.show_relationship_lines = False
    view.region_3d.view_rotation = Euler((1.3, 0, 0.45)).to_quaternion()
    view.region_3d.view_location += view.region_3d.view_rotation @ Vector((0.35, -0.1, 0))
    yield from shoot("imported")

    def running():
        shown.append(jobs.current.progress.fraction)
        return jobs.running()

    view.overlay.show_overlays = False
    yield from click("unbake.recover")
    yield from until(lambda: not running() or jobs.current.progress.text == "Fitting", 1800)
    yield 5
    yield from shoot("running")
    yield from until(lambda: not running(), 1800)
    assert jobs.current.outcome.text.startswith("Done") and shown == sorted(shown), jobs.current.outcome
    bpy.ops.wm.save_mainfile()
    yield from shoot("finished")
    yield from click("unbake.apply")
    assert (view.shading.type, view.shading.color_type) == ("SOLID", "TEXTURE")
    view.region_3d.view_distance *= 0.8
    yield from shoot("applied")
    yield from click("new_light", column=0.7)
    yield 30  # for the shaders to compile
    yield from shoot("new-light")
    yield from click("export_textures")
    yield from until(lambda: not jobs.running())
    assert jobs.current.outcome.kind == "done", jobs.current.outcome
    yield from shoot("exported")
    bpy.ops.wm.save_mainfile()
    print("tour passed", flush=True)


def recovery_tour():
    jobs = yield from open_sidebar()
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
    yield from shoot("example-running")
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
    yield from shoot("example-applied")
    yield from click("ORIGINAL")
    assert floor() == "Oak"
    print(
        f"tour passed: the longest of {len(ticks)} timer callbacks took {max(ticks) * 1000:.1f} ms",
        flush=True,
    )


def shape_tour():
    jobs = yield from open_sidebar()
    yield from unfold("UNBAKE_PT_reconstruct")
    bpy.data.batch_remove(bpy.data.objects)
    with bpy.context.temp_override(window=window(), area=viewport()):
        bpy.ops.unbake.import_capture(filepath=PHOTOS[0], with_mesh=False)
    yield from until(lambda: not jobs.running())
    scene, view = window().scene, viewport().spaces.active
    scene.unbake_reconstruct.minutes, scene.unbake_reconstruct.faces = 1, 20_000
    yield from click("find_region", column=0.755)
    yield from until(lambda: not jobs.running())
    view.region_3d.view_location, view.region_3d.view_distance = scene.unbake_reconstruct.region.location, 5
    yield from click("unbake.reconstruct")
    yield from until(
        lambda: jobs.current.progress.text == "Finding the shape" and jobs.current.progress.fraction > 0.35
    )
    yield from shoot("reconstructing")
    yield from until(lambda: not jobs.running())
    yield from click("add_reconstruction")
    view.overlay.show_overlays = False
    yield from shoot("reconstructed")
    with bpy.context.temp_override(window=window(), area=viewport(), region=region("WINDOW")):
        bpy.ops.unbake.pick_pin("INVOKE_DEFAULT")
    event(
        "MOUSEMOVE",
        at := (
            region("WINDOW").x + region("WINDOW").width // 2,
            region("WINDOW").y + region("WINDOW").height // 2,
        ),
    )
    event("LEFTMOUSE", at, "PRESS")
    yield from until(lambda: window().scene.unbake.use_pin, 5)
    print("tour passed", flush=True)


def video_tour():
    jobs = yield from open_sidebar()
    yield from unfold("UNBAKE_PT_reconstruct")
    with bpy.context.temp_override(window=window(), area=viewport()):
        bpy.ops.unbake.import_capture(filepath=PHOTOS[0], frames=40)
    yield from until(lambda: not jobs.running())
    scene, view, main = window().scene, viewport().spaces.active, region("WINDOW")
    yield from shoot("video-imported")
    bpy.context.preferences.system.use_online_access = bpy.context.window_manager.unbake_download_model = True
    yield from click("mask_object")
    frame = [
        location_3d_to_region_2d(main, view.region_3d, scene.camera.matrix_world @ x)
        for x in scene.camera.data.view_frame(scene=scene)
    ]
    event("MOUSEMOVE", at := tuple(map(int, sum(frame, Vector((0, 0))) / 4 + Vector((main.x, main.y)))))
    event("LEFTMOUSE", at, "PRESS")
    yield from until(jobs.running, 5)
    yield from until(lambda: not jobs.running())
    assert scene.camera.data.background_images[0].image.pixels[3] == 0, jobs.current.outcome
    yield from shoot("video-masked", whole=True)
    scene.unbake_reconstruct.minutes = 3
    yield from click("unbake.reconstruct")
    yield from until(lambda: not jobs.running())
    yield from click("add_reconstruction")
    view.overlay.show_overlays = False
    yield from shoot("video-result", whole=True)
    print("tour passed", flush=True)
