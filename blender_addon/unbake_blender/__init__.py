"""Unbake's Blender side."""
