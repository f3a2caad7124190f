"""The render engine. Blender's own Rendered shading, Render Image and Render Animation then use the cache."""

import time
from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Camera, Film
from unbake.formats.errors import UnbakeError
from unbake.formats.radiosity import Look

from .. import colors
from ..backend import jobs
from ..export.cameras import export_camera, export_film, flat
from .properties import ENGINE, info_of
from .sessions import POLL_SECONDS, RENDER, session_for

LARGEST_VIEWPORT = 1920, 1080  # a larger one is drawn with as many pixels


def viewport_camera(view_from_world: Any, clip_from_view: Any) -> tuple[Camera, float]:
    """And the width of its frame over the height."""
    p = np.array(clip_from_view)
    parallel, span = bool(p[3, 3]), 2 / p[0, 0]
    centre = (-p[:2, 3] if parallel else p[:2, 2]) / p.diagonal()[:2]
    clip = (p[2, 3] + (1, -1)) / p[2, 2] if parallel else p[2, 3] / (p[2, 2] + (-1, 1))
    shift, matrix = tuple((centre / span).tolist()), flat(view_from_world.inverted_safe())
    camera = Camera("", matrix, parallel, float(span), "HORIZONTAL", shift, tuple(clip.tolist()))
    return camera, float(p[1, 1] / p[0, 0])


def _look(scene: Any, camera: Camera, film: Film, drafts: bool) -> Look:
    """`camera` is in the world."""
    settings, info = scene.unbake_light, info_of(scene.original)
    if isinstance(info, str):
        raise UnbakeError(info)
    return Look(
        0, info.from_world(camera), film, "right" if settings.finer else "left", settings.samples, drafts
    )


def _in_working_space(planes: np.ndarray) -> np.ndarray:
    matrix = colors.scene_linear(np.eye(3)).astype(np.float32)
    if np.allclose(matrix, np.eye(3), atol=1e-3):
        return planes
    return np.concatenate([np.tensordot(matrix, planes[:3], (0, 0)), planes[3:]])


class Engine(bpy.types.RenderEngine):
    bl_idname, bl_label = ENGINE, "Unbake Baked Light"
    bl_use_shading_nodes_custom, bl_use_eevee_viewport, bl_use_postprocess = False, True, True

    def render(self, depsgraph: Any) -> None:
        try:
            self._render(depsgraph)
        except (UnbakeError, OSError) as error:
            self.error_set(str(error))
            self.report({"ERROR"}, str(error))

    def _render(self, depsgraph: Any) -> None:
        scene, film, render = (
            depsgraph.scene_eval,
            export_film(depsgraph.scene_eval),
            depsgraph.scene_eval.render,
        )
        if scene.camera.type != "CAMERA" or scene.camera.data.type not in ("PERSP", "ORTHO"):
            raise UnbakeError(
                "Baked light needs a perspective or orthographic camera. Change the camera's type."
            )
        session = session_for(RENDER, scene.original, (film.width, film.height))
        session.wanted = _look(scene, export_camera(scene.camera.evaluated_get(depsgraph)), film, False)
        while not session.shows():
            session.poll()
            if session.failure:
                raise UnbakeError(session.failure)
            if self.test_break():
                return
            time.sleep(2 * POLL_SECONDS)
        assert session.frames
        x, y = (
            (int(render.border_min_x * film.width), int(render.border_min_y * film.height))
            if render.use_border
            else (0, 0)
        )
        pixels = _in_working_space(session.frames.latest).transpose(1, 2, 0)[::-1]
        pixels = np.ascontiguousarray(pixels[y : y + self.resolution_y, x : x + self.resolution_x])
        result = self.begin_result(0, 0, pixels.shape[1], pixels.shape[0])
        result.layers[0].passes["Combined"].rect.foreach_set(pixels.ravel())
        self.end_result(result)

    def view_update(self, context: Any, depsgraph: Any) -> None:
        """The cache holds the scene as it was baked, so an edit changes nothing here."""

    def view_draw(self, context: Any, depsgraph: Any) -> None:
        from ..relight.shader import draw_frame  # a Blender without a window has no use for it

        region, view = context.region, context.region_data
        try:
            if jobs.running("bake"):
                raise UnbakeError("Baking")
            session = session_for(region.as_pointer(), context.scene, LARGEST_VIEWPORT)
        except (UnbakeError, OSError) as error:
            return self.update_stats("", str(error))
        scale = min((np.prod(LARGEST_VIEWPORT) / (region.width * region.height)) ** 0.5, 1)
        width, height = (max(int(side * scale), 1) for side in (region.width, region.height))
        camera, aspect = viewport_camera(view.view_matrix, view.window_matrix)
        film = replace(
            export_film(context.scene), width=width, height=height, pixel_aspect=aspect * height / width
        )
        session.wanted = _look(context.scene, camera, film, True)
        session.poll()
        state = (
            "Baked light" if session.shows() else "Sharpening" if session.seen else "Loading the baked light"
        )
        self.update_stats("", session.failure or state)
        if session.frames and session.seen:
            stamp, box = (session.folder, session.frames.count), (0, 0, region.width, region.height)
            draw_frame(
                ("walk", region.as_pointer()), stamp, _in_working_space(session.frames.latest), None, box
            )
        return None


def _shared_panels() -> list[Any]:
    """Those that Blender shows for any engine, such as the camera's and the output's."""
    panels = (getattr(panel, "COMPAT_ENGINES", None) for panel in bpy.types.Panel.__subclasses__())
    return [engines for engines in panels if isinstance(engines, set) and "BLENDER_RENDER" in engines]


def register() -> None:
    for engines in _shared_panels():
        engines.add(ENGINE)


def unregister() -> None:
    for engines in _shared_panels():
        engines.discard(ENGINE)


CLASSES = (Engine,)
