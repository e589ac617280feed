"""The optimisation problem: the fleet's objective and limits, and a load's convex programme."""
