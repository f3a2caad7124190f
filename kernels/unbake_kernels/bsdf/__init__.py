"""The Principled BSDF, and every approximation of it."""
