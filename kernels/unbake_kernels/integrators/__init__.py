"""The estimators of light transport, one to a file."""
