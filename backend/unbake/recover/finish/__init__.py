"""From a finished descent to what the artist gets."""
