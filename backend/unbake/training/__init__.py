"""What every method trains with: the loop, and parameterisations that more than one can use."""
