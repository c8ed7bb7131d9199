"""The client loads none of what only a filter needs, and explains itself."""

import inspect
import subprocess
import sys

import pytest

import dynpbdw_client

HEAVY = {"numba", "scipy", "fastapi", "netCDF4", "pandas", "xarray"}


@pytest.mark.parametrize(
    "program",
    [
        "from dynpbdw_client import *; from dynpbdw import Estimate, Grid, errors",
        "from dynpbdw_client._cli import build_parser; build_parser('replay'); build_parser('sessions')",
    ],
)
def test_no_heavy_package_is_loaded(program):
    script = f"{program}; import sys; print(*sys.modules)"
    assert not HEAVY & set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


@pytest.mark.parametrize("name", dynpbdw_client.__all__)
def test_help_explains_every_member_and_argument(name):
    public = getattr(dynpbdw_client, name)
    members = {key: value for key, value in vars(public).items() if not key.startswith("_")}
    routines = [value for value in members.values() if callable(value) or isinstance(value, property)]
    for member in (public, *routines):
        assert member.__doc__, member
        if inspect.isfunction(member):
            for argument in inspect.signature(member).parameters.keys() - {"self", "session"}:
                assert f"`{argument}`" in member.__doc__, (member, argument)


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(dynpbdw_client, "Klient")
    assert set(dynpbdw_client.__all__) <= set(dir(dynpbdw_client))
