"""Masks for an object among clutter, from one click. Start at `job.py`."""
