"""Job files: reading them, applying overrides, and building and running what they describe."""
