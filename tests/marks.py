"""Leaving test parameters to `pytest -m thorough`."""

import pytest


def thorough(*values, id=None):
    return pytest.param(*values, id=id, marks=pytest.mark.thorough)


def with_thorough(names, *slow):
    """All of `names`, with the `slow` ones marked."""
    return [thorough(name) if name in slow else name for name in names]
