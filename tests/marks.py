"""Marks for single cases of a parametrised test."""

import pytest


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)
