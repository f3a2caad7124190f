"""The scene's settings. The paper's knobs are made from `RecoverSettings`, so they cannot drift from it."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatVectorProperty, IntProperty, StringProperty

from unbake.formats.protocol import PREVIEW_LAYERS
from unbake.formats.settings import PRESET_MINUTES, RecoverSettings

from ..settings import RELATIVE_PATHS, add_settings, names_of, read_settings

ADVANCED = [name for name in names_of(RecoverSettings) if name not in ("minutes", "lighting")]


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
        description="Let Apply switch to the world and lamps that were found, and turn the scene's own lamps off",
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
    use_pin: BoolProperty(
        name="Pin", description="Scale all base colours so that one surface has a known colour", options=set()
    )
    pin_position: FloatVectorProperty(
        name="At",
        description="A point on the surface of known colour",
        subtype="XYZ",
        unit="LENGTH",
        options=set(),
    )
    pin_color: FloatVectorProperty(
        name="Color",
        description="The surface's true base colour",
        subtype="COLOR",
        default=(0.8, 0.8, 0.8),
        min=0.001,
        max=1,
        options=set(),
    )
    job: StringProperty(
        name="Job", description="The working folder of this scene's last recovery", options={"HIDDEN"}
    )
    camera_index: IntProperty(name="Camera", description="The highlighted row", options={"HIDDEN"})


add_settings(UnbakeScene, RecoverSettings)


def recover_settings(context: Any) -> RecoverSettings:
    scene = context.scene.unbake
    preset = {"minutes": PRESET_MINUTES[scene.preset]} if scene.preset in PRESET_MINUTES else {}
    return read_settings(context, scene, RecoverSettings, **preset)


CLASSES = (UnbakeScene,)
POINTERS = ((bpy.types.Scene, "unbake", UnbakeScene),)
