"""A mesh from depth maps: they are read, registered to each other, and fused. Start at `scan.py`."""
