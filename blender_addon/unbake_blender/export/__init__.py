"""From the open Blender scene to a bundle."""
