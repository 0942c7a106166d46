"""Solving a grid of points: the checked problem, its cut into tiles, and the fields that each point gets."""
