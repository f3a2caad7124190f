"""The extension's preferences: which backend to use, and on which device."""

import functools
from pathlib import Path
from typing import Any

import bpy
from bpy.props import EnumProperty, StringProperty

from unbake.install.environment import installed_stamp, python_in, stamp_of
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
    stamp = installed_stamp(paths.environment())
    if not stamp:
        return "The backend is not installed. Press Install Backend"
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
        layout.operator(
            "unbake.install_backend", text="Install Backend" if reason else "Reinstall Backend", icon="IMPORT"
        ).fresh = not reason


class UnbakePreferences(bpy.types.AddonPreferences):
    bl_idname = paths.ADDON

    environment: StringProperty(
        name="Own Environment",
        description="A Python environment that has Unbake installed, to use instead of the private one",
        subtype="DIR_PATH",
    )
    device: EnumProperty(name="Device", description="Where the backend computes", items=DEVICES)

    def draw(self, context: Any) -> None:
        layout = self.layout
        draw_installer(layout, context)
        layout.prop(self, "environment")
        layout.prop(self, "device")
        layout.operator("unbake.check_backend", icon="CHECKMARK")
        jobs.draw_status(layout, context, ("install", "doctor"))


CLASSES = (UnbakePreferences,)
