"""Hair, curves and point clouds, as meshes of tubes and balls."""
