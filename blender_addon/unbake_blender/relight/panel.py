"""The Relight panel."""

from typing import Any

import bpy

from unbake.formats.proxy import WORLD, ProxyInfo

from ..backend import jobs
from ..export.fingerprint import emission_sockets
from ..export.nodes import source
from ..research import ResearchPanel
from ..ui import LightSidebar, paragraph, warning_list
from . import files, lighting, live
from .properties import ADVANCED, active_proxy


def warnings(context: Any) -> list[str]:
    """About the highlighted proxy."""
    scene, item = context.scene, active_proxy(context.scene)
    info = files.info_of(item) if item else None
    if not isinstance(info, ProxyInfo):
        return [info] if info else []
    found = lighting.changes(scene, context.view_layer, item.camera, info)
    now = lighting.read_lighting(scene, context.view_layer, [info], found)
    if not any(any(color) for color in (*(lamp.power for lamp in now.lamps), *now.layers.values())):
        found.append("There is no lamp, so the picture is black. Add one with Add > Light.")
    return found + info.doubts(now.lamps)


class UNBAKE_UL_proxies(bpy.types.UIList):
    def draw_item(
        self, context: Any, layout: Any, data: Any, item: Any, icon: int, active: Any, key: str
    ) -> None:
        info = files.info_of(item)
        layout.label(
            text=item.name, icon="ERROR" if isinstance(info, str) else "CAMERA_DATA", translate=False
        )
        layout.prop(item, "show", text="", icon="HIDE_OFF" if item.show else "HIDE_ON", emboss=False)


class UNBAKE_PT_relight(LightSidebar):
    bl_label = "Relight"

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.unbake_relight
        if not live.current:
            self._draw_training(layout, context)
            jobs.draw_status(layout, context, ("train",))
        elif not (jobs.current and jobs.current.outcome and jobs.current.outcome.kind == "done"):
            jobs.draw_status(layout, context, ("compare",))
        row = layout.row()
        row.template_list("UNBAKE_UL_proxies", "", settings, "proxies", settings, "index", rows=2, maxrows=3)
        column = row.column(align=True)
        column.operator("unbake.open_proxy", text="", icon="FILEBROWSER")
        column.operator("unbake.remove_proxy", text="", icon="REMOVE")
        row, session = layout.row(), live.current
        row.scale_y = 1.4
        row.operator(
            "unbake.live",
            text="Loading" if session and not session.ready else "Live",
            icon="LIGHT",
            depress=bool(session),
        )
        if session:
            row = layout.row(align=True)
            row.operator("unbake.compare", icon="RENDER_STILL")
            row.operator("unbake.save_frame", icon="FILE_IMAGE")
            layout.prop(settings, "compare_samples")
            if any(view.cycles is not None for view in session.views):
                layout.prop(settings, "split")
            if session.note.text:
                refused = session.note.kind == "refusal"
                paragraph(layout, context, session.note.text, "CANCEL" if refused else "CHECKMARK", refused)
        elif live.failure:
            paragraph(layout, context, live.failure, "CANCEL", alert=True)
        warning_list(layout, context, warnings(context))

    @staticmethod
    def _draw_training(layout: Any, context: Any) -> None:
        settings, column = context.scene.unbake_relight, layout.column()
        column.use_property_split, column.use_property_decorate, column.enabled = (
            True,
            False,
            not jobs.running("train"),
        )
        column.prop(context.scene, "camera")
        for name in ("width", "minutes", "collection"):
            column.prop(settings, name)
        row = column.row(align=True)
        row.prop(settings, "region")
        if not settings.region:
            row.operator("unbake.add_region", text="", icon="ADD")
        if not jobs.running("train"):
            row = layout.row()
            row.scale_y = 1.4
            row.operator("unbake.train_proxy", icon="PLAY")


class UNBAKE_PT_layers(LightSidebar):
    bl_label, bl_parent_id, bl_options = "World and Emission", "UNBAKE_PT_relight", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        item = active_proxy(context.scene)
        info = files.info_of(item) if item else None
        if not (isinstance(info, ProxyInfo) and info.layers):
            return paragraph(
                self.layout, context, "A trained proxy lists its world and emissive materials here."
            )
        for name in info.layers:
            owner, row = (
                context.scene.world if name == WORLD else bpy.data.materials.get(name),
                self.layout.row(align=True),
            )
            row.label(text=name or "World", translate=False)
            for socket in emission_sockets(owner) if owner else ():
                if not source(socket):
                    row.prop(socket, "default_value", text="")


class UNBAKE_PT_relight_advanced(ResearchPanel, LightSidebar):
    bl_parent_id, group, switches = "UNBAKE_PT_relight", "unbake_relight", ADVANCED

    def applies(self, settings: Any, name: str) -> bool:
        for_networks = settings.bl_rna.properties[name].description.startswith("Networks")
        return settings.model != "transfer" or not for_networks


CLASSES = (UNBAKE_UL_proxies, UNBAKE_PT_relight, UNBAKE_PT_layers, UNBAKE_PT_relight_advanced)
