"""The scene's settings. The paper's knobs are made from `RecoverSettings`, so they cannot drift from it."""

import dataclasses
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty, StringProperty

from unbake.formats.protocol import PREVIEW_LAYERS
from unbake.formats.settings import PRESET_MINUTES, RecoverSettings, choices

from ..backend.preferences import preferences

FIELDS = [field for field in dataclasses.fields(RecoverSettings) if field.name != "device"]
ADVANCED = [field.name for field in FIELDS if field.name not in ("minutes", "lighting")]
LABELS = {"prb": "Plain PRB", "mlp": "MLP", "ours": "Unbake", "hadadan-star": "Hadadan*"}
RELATIVE_PATHS = {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5, 0) else set()


def _label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " ").replace("-", " ").title())


def _property(field: dataclasses.Field[Any]) -> Any:
    common = {
        "name": _label(field.name),
        "description": field.metadata["help"],
        "default": field.default,
        "options": set(),
    }
    if choices(field):
        # A .blend stores an enum's position, so new choices must be added at the end.
        return EnumProperty(items=[(choice, _label(choice), "") for choice in choices(field)], **common)
    if field.type is bool:
        return BoolProperty(**common)
    low, high = field.metadata["range"]
    return (IntProperty if field.type is int else FloatProperty)(min=low, max=high, **common)


class UnbakeScene(bpy.types.PropertyGroup):
    source: EnumProperty(
        name="Photos From",
        description="Where the photos are",
        items=(
            ("FOLDER", "Folder", "Each photo is named like its camera"),
            ("BACKGROUND", "Backgrounds", "Each camera has its photo as a background image"),
        ),
        options=set(),
    )
    photos: StringProperty(
        name="Photos",
        description="A folder of photos, each named like its camera",
        subtype="DIR_PATH",
        options=RELATIVE_PATHS,
    )
    objects: EnumProperty(
        name="Objects",
        description="Which objects get new materials",
        items=(
            ("ALL", "All", "Every object that renders"),
            (
                "SELECTED",
                "Selected",
                "The selected objects; the others keep their materials and still bounce light",
            ),
        ),
        options=set(),
    )
    preset: EnumProperty(
        name="Quality",
        description="How long the recovery may take",
        items=[
            *((key, key.title(), f"{minutes:g} minutes") for key, minutes in PRESET_MINUTES.items()),
            ("CUSTOM", "Custom", "A time of your choice"),
        ],
        default="STANDARD",
        options=set(),
    )
    preview: EnumProperty(
        name="Preview",
        description="What the viewport shows of a recovery as it runs",
        items=[
            ("NONE", "None", "No preview"),
            ("ALL", "All", "Every layer, side by side"),
            *((name.upper().replace(" ", "_"), name, "This layer alone, larger") for name in PREVIEW_LAYERS),
        ],
        default="ALL",
        options=set(),
    )
    use_world: BoolProperty(
        name="Use Found World",
        description="Let Apply switch to the world light that was found",
        default=True,
        options=set(),
    )
    photo_samples: IntProperty(
        name="Samples",
        description="Cycles' samples for each practice photo",
        default=16,
        min=1,
        max=65536,
        options=set(),
    )
    job: StringProperty(
        name="Job", description="The working folder of this scene's last recovery", options={"HIDDEN"}
    )
    camera_index: IntProperty(name="Camera", description="The highlighted row", options={"HIDDEN"})


UnbakeScene.__annotations__.update({field.name: _property(field) for field in FIELDS})


def recover_settings(context: Any) -> RecoverSettings:
    scene = context.scene.unbake
    values = {field.name: getattr(scene, field.name) for field in FIELDS}
    # Blender keeps single precision, which can land just outside a range.
    values = {name: round(value, 6) if isinstance(value, float) else value for name, value in values.items()}
    values["minutes"] = PRESET_MINUTES.get(scene.preset, values["minutes"])
    return RecoverSettings(device=preferences(context).device, **values)


CLASSES = (UnbakeScene,)
