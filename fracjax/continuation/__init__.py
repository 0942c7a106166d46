"""Equilibria and cycles, found by Newton's method and followed along an axis."""
