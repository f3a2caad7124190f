"""The Recover panel."""
