"""The mathematics of a step: quadrature weights, schemes, histories, and what an impulse means for the memory."""
