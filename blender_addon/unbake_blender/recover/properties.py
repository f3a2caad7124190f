"""The scene's settings. The paper's knobs are made from `RecoverSettings`, so they cannot drift from it."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatVectorProperty, IntProperty, StringProperty

from unbake.formats.protocol import PREVIEW_LAYERS
from unbake.formats.settings import PRESET_MINUTES, RecoverSettings

from ..backend.preferences import preferences
from ..export.cameras import LEFT_OUT, is_left_out
from ..settings import RELATIVE_PATHS, add_settings, names_of, read_settings, texture_choice

ADVANCED = [name for name in names_of(RecoverSettings) if name not in ("minutes", "lighting")]
ARTISTS = ["udim_tiles", "even_shading", "normal_map", "metal", "match_exposure", "align_photos"]
RESEARCH = [name for name in ADVANCED if name not in (*ARTISTS, "texture_size")]
PLAIN_LAYERS = 3  # of `PREVIEW_LAYERS`: the others show the papers' workings
PREVIEWS = [
    ("NONE", "None", "No preview"),
    ("ALL", "All", "Every layer, side by side"),
    *((name.upper().replace(" ", "_"), name, "This layer alone, larger") for name in PREVIEW_LAYERS),
]
PLAIN_PREVIEWS = PREVIEWS[: 2 + PLAIN_LAYERS]


def _plain_preview(settings: Any) -> int:
    """`preview` as it is without the Research preference."""
    keys = [key for key, *_ in PLAIN_PREVIEWS]
    return keys.index(settings.preview if settings.preview in keys else "ALL")


def preview_property(context: Any) -> str:
    return "preview" if preferences(context).research else "plain_preview"


def preview_layers(context: Any) -> dict[int, str]:
    """Those that are chosen, by their place in a preview."""
    choice = getattr(context.scene.unbake, preview_property(context))
    offered = enumerate(PREVIEW_LAYERS[: None if preferences(context).research else PLAIN_LAYERS])
    return {i: name for i, name in offered if choice in ("ALL", name.upper().replace(" ", "_"))}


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
    texture_choice: texture_choice()
    preview: EnumProperty(
        name="Preview",
        description="What the viewport shows of a recovery as it runs",
        items=PREVIEWS,
        default="ALL",
        options=set(),
    )
    plain_preview: EnumProperty(
        name="Preview",
        description="What the viewport shows of a recovery as it runs",
        items=PLAIN_PREVIEWS,
        get=_plain_preview,
        set=lambda settings, index: setattr(settings, "preview", PLAIN_PREVIEWS[index][0]),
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


def _use_photo(camera: Any, used: bool) -> None:
    if used:
        camera.pop(LEFT_OUT, None)
    else:
        camera[LEFT_OUT] = True


def register() -> None:
    bpy.types.Object.unbake_use_photo = BoolProperty(
        name="Use Photo",
        description="Untick a photo that is blurred, or that shows something which the scan lacks",
        get=lambda camera: not is_left_out(camera),
        set=_use_photo,
        default=True,
        options=set(),
    )


def unregister() -> None:
    del bpy.types.Object.unbake_use_photo


CLASSES = (UnbakeScene,)
POINTERS = ((bpy.types.Scene, "unbake", UnbakeScene),)
