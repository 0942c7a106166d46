"""A sweep planned as a value (planned.py), and then carried out (execution.py, and on_disk.py for a file)."""
