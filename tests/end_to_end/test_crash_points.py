"""The slow tests' crash points, which a moved function would otherwise break unnoticed."""

import inspect

import pytest

from tests.support.interrupted import POINTS, located


@pytest.mark.parametrize("point", POINTS)
def test_it_names_a_function(point):
    when, module, name, nth = located(point)
    assert when in ("before", "after") and nth >= 1
    assert inspect.isfunction(getattr(module, name))
