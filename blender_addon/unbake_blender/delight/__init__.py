"""De-light: taking the light out of a textured or vertex-coloured scan that has no photos."""
