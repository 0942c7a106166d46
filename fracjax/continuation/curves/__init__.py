"""Bifurcations followed in two parameters."""
