"""What the samples mean: periods, regimes, equilibria and their stability."""
