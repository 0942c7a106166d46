"""From arguments to results: grids, tiles, workers, resume and the step check."""
