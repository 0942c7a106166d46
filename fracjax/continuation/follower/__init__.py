"""Pseudo-arclength continuation of many curves at once. It knows nothing of models."""
