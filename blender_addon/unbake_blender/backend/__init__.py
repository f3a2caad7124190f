"""Installing the backend, and running it as a child process."""
