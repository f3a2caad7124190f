"""The scene's settings for Reconstruct and Refine Shape."""

import bpy
from bpy.props import PointerProperty, StringProperty

from unbake.formats.settings import ReconstructSettings

from ..boxes import is_empty
from ..settings import add_settings, texture_choice


class UnbakeReconstruct(bpy.types.PropertyGroup):
    region: PointerProperty(
        name="Region",
        description="An empty whose box holds the object; without one it is found",
        type=bpy.types.Object,
        poll=is_empty,
    )
    texture_choice: texture_choice()
    job: StringProperty(name="Job", description="The working folder of the last run", options={"HIDDEN"})
    goal: StringProperty(name="Goal", description="What the last run was to deliver", options={"HIDDEN"})


add_settings(UnbakeReconstruct, ReconstructSettings)

CLASSES = (UnbakeReconstruct,)
POINTERS = ((bpy.types.Scene, "unbake_reconstruct", UnbakeReconstruct),)
