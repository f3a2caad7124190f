"""From a recovery to materials, UV maps and a world in the open file. The originals stay in it."""
