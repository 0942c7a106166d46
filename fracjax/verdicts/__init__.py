"""What an orbit's samples mean: rest, a period, a regime, extinction, and any doubt of those."""
