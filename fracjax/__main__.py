"""`python -m fracjax`."""

from fracjax.cli.main import run

run()
