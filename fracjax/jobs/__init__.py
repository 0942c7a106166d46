"""Job files: reading them, applying overrides, and building the run that they describe."""
