"""Lamps, the world and emitting surfaces, and how each is sampled."""
