"""Roots of the right-hand side, and their linear stability at any order."""
