"""What Blender and the backend exchange. Needs only numpy and the standard library."""
