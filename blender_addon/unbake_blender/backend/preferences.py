"""The extension's preferences: which backend to use, and on which device."""

import functools
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, StringProperty

from unbake.install import machine, places
from unbake.install.contents import python_fault, python_in, written_stamp
from unbake.install.environment import stamp_of
from unbake.install.torch_build import download_size, wants_cuda

from ..ui import paragraph
from . import jobs, paths

DEVICES = (
    ("auto", "Automatic", "Use a graphics card if one works, and the processor otherwise"),
    ("cpu", "CPU", "Use the processor"),
    ("cuda", "CUDA", "Use an NVIDIA graphics card"),
    ("metal", "Metal", "Use an Apple graphics processor"),
)


def preferences(context: Any) -> Any:
    return context.preferences.addons[paths.ADDON].preferences


@functools.cache
def _wheel_stamp() -> str:
    return stamp_of(paths.wheel())


@functools.cache
def _remarks() -> list[str]:
    try:
        return machine.remarks(machine.describe(paths.environment()))
    except OSError:  # Install Backend will name it
        return []


def backend_python(context: Any) -> Path:
    chosen = preferences(context).environment
    place = Path(bpy.path.abspath(chosen)) if chosen else paths.environment()
    return place if place.is_file() else python_in(place)


def backend_obstacle(context: Any) -> str | None:
    if preferences(context).environment:
        found = backend_python(context).is_file()
        return (
            None
            if found
            else "Own Environment, in Unbake's preferences, holds no Python. Correct or clear it"
        )
    folder = paths.environment()
    if not (stamp := written_stamp(folder)):
        return "The backend is not installed. Press Install Backend"
    if fault := python_fault(folder):
        return f"{fault}. Press Install Backend"
    return (
        None
        if stamp == _wheel_stamp()
        else "The backend is from another version. Press Install Backend to update it"
    )


def draw_installer(layout: Any, context: Any) -> None:
    if jobs.running("install"):
        return
    if reason := backend_obstacle(context):
        paragraph(layout, context, f"{reason}.", "INFO")
    if not preferences(context).environment:
        build = "for NVIDIA cards" if wants_cuda() else "for this processor"
        paragraph(layout, context, f"Installing downloads {download_size()}, with PyTorch {build}.")
        warned = jobs.current.warnings if jobs.current else []
        for remark in (remark for remark in _remarks() if remark not in warned):
            paragraph(layout, context, remark, "INFO")
        layout.operator(
            "unbake.install_backend", text="Install Backend" if reason else "Reinstall Backend", icon="IMPORT"
        ).fresh = not reason
        if not bpy.app.online_access:
            _draw_offline(layout, context)


def _draw_offline(layout: Any, context: Any) -> None:
    if bpy.app.online_access_override:
        text = "Online access is off, since Blender was started with --offline-mode. Start it without."
        return paragraph(layout, context, text, "INTERNET_OFFLINE")
    paragraph(layout, context, "Online access is off.", "INTERNET_OFFLINE")
    layout.prop(context.preferences.system, "use_online_access", text="Allow Online Access")


def _draw_remover(layout: Any, context: Any) -> None:
    if jobs.running("install") or not (folders := places.removable(paths.user_folder())):
        return
    text = f"The backend is in {' and '.join(map(str, folders))}."
    if not all(folder.is_relative_to(paths.user_folder()) for folder in folders):
        text += " Remove it before you uninstall Unbake, or it stays there."
    paragraph(layout, context, text)
    layout.operator("unbake.remove_backend", icon="TRASH")


class UnbakePreferences(bpy.types.AddonPreferences):
    bl_idname = paths.ADDON

    environment: StringProperty(
        name="Own Environment",
        description="A Python environment that has Unbake installed, to use instead of the private one",
        subtype="DIR_PATH",
    )
    device: EnumProperty(name="Device", description="Where the backend computes", items=DEVICES)
    research: BoolProperty(
        name="Research",
        description="Show the papers' switches, and the Cache and Blending Field previews",
    )

    def draw(self, context: Any) -> None:
        layout = self.layout
        draw_installer(layout, context)
        _draw_remover(layout, context)
        layout.prop(self, "environment")
        layout.prop(self, "device")
        layout.prop(self, "research")
        row = layout.row()
        row.operator("unbake.check_backend", icon="CHECKMARK")
        row.operator("unbake.write_report", icon="TEXT")
        jobs.draw_status(layout, context, ("install", "doctor"))


CLASSES = (UnbakePreferences,)
