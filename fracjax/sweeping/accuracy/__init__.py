"""Whether the step is short enough: the step check, and `dt: auto`, which rests on it."""
