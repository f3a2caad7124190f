"""Click through the extension in a real Blender window, and take the user guide's screenshots.

    BLENDER_USER_RESOURCES=EMPTY_FOLDER blender --factory-startup --enable-event-simulate \\
        --python tests/extension/window_tour.py -- TOUR ZIP ENVIRONMENT SCREENSHOT_FOLDER [PHOTOS]

The tours are scan, which is the guide's, and recovery, lighting, free, shape, video and walk.
PHOTOS replace the practice photos on a Blender that has no denoiser.
The scan and shape tours take a capture there, the first with its mesh.
The video tour takes a video with an object in its middle.
It needs `scrot`, and a window 1,000 pixels high at the screen's top left (`-p 0 0 1400 1000`). Prints the longest
that a timer callback held the main thread, and exits with 1 if a step fails or the sidebar does not fit.
"""

import os
import sys
import traceback
from pathlib import Path

import bpy

sys.path.insert(0, str(Path(__file__).parent))
from tours import lights, materials
from tours.clicking import TOUR, capture

STEPS = (vars(lights) | vars(materials))[f"{TOUR}_tour"]()


def advance():
    try:
        return next(STEPS)
    except StopIteration:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        capture("failure")
        os._exit(1)


def fail(*error):
    """Blender would only print what a panel raises as it is drawn."""
    traceback.print_exception(*error)
    os._exit(1)


sys.excepthook = fail
bpy.app.timers.register(advance, first_interval=2, persistent=True)
