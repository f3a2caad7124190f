"""The quality gate of `unbake recover`: generated scenes, a scorer in Cycles, and floors. See docs/quality.md."""
