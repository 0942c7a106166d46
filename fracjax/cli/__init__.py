"""The command line: its arguments, what each command prints, and launching on a cluster."""
