"""Node trees as graphs that the kernels evaluate."""
