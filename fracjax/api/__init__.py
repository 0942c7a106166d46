"""The verbs `sweep`, `solve` and `run`. Each checks its arguments, has the work done, and returns a result."""
