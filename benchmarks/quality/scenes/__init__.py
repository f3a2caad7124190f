"""Scenes with a known truth, each written exactly and as a scan with phone photos."""
