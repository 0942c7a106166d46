"""Generated models, judged against a plain solver and under changes that cannot matter. See scripts/test-generated."""
