"""Skipping where a machine lacks something. CI installs every program, so there it fails instead."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def program(*names, also_in=()):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), *map(str, also_in)])
    for name in names:
        if found := shutil.which(name, path=search):
            return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")


def outside_data(name):
    """Third-party data is not part of the project. DYNPBDW_TEST_DATA names its folder."""
    path = Path(os.environ.get("DYNPBDW_TEST_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"the outside data file {name} is absent; DYNPBDW_TEST_DATA names its folder")
    return path
