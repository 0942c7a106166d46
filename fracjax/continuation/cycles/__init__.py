"""Periodic orbits of impulsive or forced models, as fixed points of the period map."""
