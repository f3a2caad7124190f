"""Export Textures: gathering a result, and a mesh to bake it to, for the job `textures`."""
