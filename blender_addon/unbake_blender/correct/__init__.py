"""Correcting an applied result: strokes, brightness, tint and Not Metal."""
