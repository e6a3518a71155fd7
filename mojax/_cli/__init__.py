"""The command line."""

from mojax._cli.command import main

__all__ = ["main"]
