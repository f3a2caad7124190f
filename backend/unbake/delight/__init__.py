"""De-lighting a scan that has no photos: its texture or its vertex colours are the observation."""
