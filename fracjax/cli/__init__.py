"""The command line: job files, Hydra and the commands."""
