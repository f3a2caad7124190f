"""Unbake's Blender side. Each feature's folder holds its operators, panel and properties."""

import importlib
from typing import Any

# Imported late, so that the command line can use the exporter without the interface. Panels appear in this order.
_MODULES = """
    backend.preferences backend.operators backend.jobs backend.panel
    capture.operators capture.panel
    reconstruct.properties reconstruct.operators reconstruct.masking reconstruct.panel
    recover.properties recover.operators recover.panel recover.overlay
    delight.operators delight.panel
    correct.properties correct.operators correct.panel correct.overlay correct.update deliver.operators
    textures.properties textures.operators textures.panel
    relight.properties relight.mixer relight.skies relight.operators relight.panel relight.live
    relight.overlay engines relight.engine
    relight.mixer_operators relight.mixer_panel
    paint.properties paint.operators paint.panel paint.trial
    walk.properties walk.operators walk.panel walk.sessions walk.engine
    practice.operators practice.panel
    writeback.painting writeback.copies
"""


def _modules() -> list[Any]:
    """Each may have `CLASSES`, `POINTERS` to its property groups, and `register` with `unregister`."""
    return [importlib.import_module(f".{name}", __name__) for name in _MODULES.split()]


def register() -> None:
    import bpy

    for module in _modules():
        for cls in getattr(module, "CLASSES", ()):
            bpy.utils.register_class(cls)
        for owner, name, group in getattr(module, "POINTERS", ()):
            setattr(owner, name, bpy.props.PointerProperty(type=group))
        getattr(module, "register", lambda: None)()


def unregister() -> None:
    import bpy

    for module in reversed(_modules()):
        getattr(module, "unregister", lambda: None)()
        for owner, name, _ in getattr(module, "POINTERS", ()):
            delattr(owner, name)
        for cls in reversed(getattr(module, "CLASSES", ())):
            bpy.utils.unregister_class(cls)
