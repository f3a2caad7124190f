"""Killing every job at random moments, and resuming it."""
