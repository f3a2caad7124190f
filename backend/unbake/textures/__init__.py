"""Export of a result as image files with their mesh, in its own UVs or baked to those of a lighter mesh."""
