"""Unbake's backend. Importing this package loads nothing heavy, so Blender can use `unbake.formats`."""

__version__ = "0.1.0"
