"""Dr.Jit kernels: one source for the CPU and for GPUs.

Select a Mitsuba variant before calling anything here. Scene data lives in dataclasses of flat arrays,
which `dr.freeze` can traverse; their plain Python fields specialise the generated code.
"""
