"""The estimators of light transport, one to a file, all composed of the path step in `step.py`."""
