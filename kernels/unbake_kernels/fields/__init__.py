"""Learned functions of space: hash grids, radiance caches and the signed distance field."""
