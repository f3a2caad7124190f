"""Trying Unbake with no data: the example room, and practice photos of any scene."""
