"""Where recovered textures go: which UV maps to keep, new ones for the rest, and how many texels each gets."""
