"""Materials from photos under unknown light, after Zhang et al. 2026, "Radiance Caching for Differentiable
Path Tracing". Start at `job.recover`."""
