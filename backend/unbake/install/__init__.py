"""Setting the backend up. Standard library only: `run.py` and Blender use it before anything is installed."""
