"""The foot of the Unbake tab: which device computes, and why not the GPU."""

import functools
import re
import textwrap
from pathlib import Path
from typing import Any

from unbake.formats import devices

from ..ui import DEVICE, Sidebar, paragraph
from . import jobs
from .preferences import backend_obstacle, backend_python, preferences

HEADER_LETTERS = 28  # that fit a sidebar of the usual width; a header is not clipped
BRANDS = re.compile(r"NVIDIA |GeForce ")


@functools.lru_cache(1)
def _read(python: Path, _version: tuple[int, int]) -> list[devices.DeviceState]:
    return devices.read_states(python)


def _states(python: Path) -> list[devices.DeviceState]:
    """As the backend last found them. A panel is drawn too often to read a file each time."""
    try:
        status = devices.file_of(python).stat()
    except (OSError, RuntimeError):
        return []
    return _read(python, (status.st_mtime_ns, status.st_size))


def device_lines(context: Any) -> tuple[str, str]:
    """The device, and what there is to say about it."""
    if backend_obstacle(context):
        return "No device yet", ""
    wanted = preferences(context).device
    if not (states := _states(backend_python(context))):
        return "Device not chosen yet", "The first job chooses it, and so does Check Backend."
    chosen = devices.choose(states, wanted)
    if chosen is None:
        remarks = devices.why_not_gpu(states, wanted) if wanted != "cpu" else "", states[-1].obstacle
        return "No device works", " ".join(filter(None, remarks))
    if chosen.name != "cpu" and not chosen.tested_with:
        return chosen.title, "The next job tests it first, which takes a minute or two."
    return chosen.title, devices.why_not_gpu(states, wanted)


class UNBAKE_PT_device(Sidebar):
    """Its header stays in sight when it is closed."""

    bl_label, bl_order, bl_options = "", DEVICE, {"DEFAULT_CLOSED"}

    def draw_header(self, context: Any) -> None:
        text = textwrap.shorten(BRANDS.sub("", device_lines(context)[0]), HEADER_LETTERS, placeholder="")
        self.layout.label(text=text, icon="MEMORY", translate=False)

    def draw(self, context: Any) -> None:
        if backend_obstacle(context):  # the top of the tab has the installer
            return
        layout = self.layout
        if remark := device_lines(context)[1]:
            paragraph(layout, context, remark)
        layout.prop(preferences(context), "device")
        row = layout.row(align=True)
        row.operator("unbake.check_backend", text="Check Backend")
        row.operator("unbake.write_report", text="Bug Report")
        jobs.draw_status(layout, context, ("doctor",))


CLASSES = (UNBAKE_PT_device,)
