"""Pictures, drawn from stored arrays alone. Nothing here solves."""
