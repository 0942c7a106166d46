"""A model's functions as JAX programs: copied, hashed, and searched for switches and for what they read."""
