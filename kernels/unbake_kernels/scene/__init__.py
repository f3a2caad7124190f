"""What a ray can meet: cameras, geometry, materials and media."""
