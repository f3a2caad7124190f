"""The command line: a command for each job of the registry, and `doctor` and `batch`, which are no jobs."""
