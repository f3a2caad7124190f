"""The light of a scene, solved before any texture is fitted. This goes beyond the papers. Start at `solve.py`.

A texture can explain any light, so gradient descent on both drifts, and heavy-tailed gradients can run away.
Here one bounce of transport between the cells is tabulated and their albedo is eliminated. That leaves an objective
of the light alone, which has no noise and is bounded below, and so cannot diverge.
"""
