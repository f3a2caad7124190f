"""Setting the backend up. It runs before the backend's dependencies are there, so it imports none of them."""
