"""Path guiding: learned distributions of directions."""
