"""A sweep planned as a value (planned.py), and then carried out in memory or on disk (execution.py)."""
