"""The how-tos, followed as they are written."""

import subprocess
import sys

import pytest

from tests.support.manual import Reader, blocks, figure
from tests.support.needs import ROOT


def test_own_model_matches_the_closed_form_soliton(tmp_path):
    with Reader(tmp_path) as reader:
        printed = reader.follow("docs/own-model.md")
    assert figure(printed, "worst L2 error") < 2e-4
    assert figure(printed, "distance from the closed form") < 2e-4
    for name in ("kdv.py", "kdv.toml"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()


def test_own_model_loads_from_the_entry_point_shown(tmp_path):
    page = blocks("docs/own-model.md")
    (entry,) = (block.text.splitlines()[1] for block in page if "entry-points" in block.text)
    files = {
        "my_waves/kdv.py": next(block.text for block in page if block.title == "kdv.py"),
        "my_waves-1.dist-info/METADATA": "Name: my-waves\nVersion: 1\n",
        "my_waves-1.dist-info/entry_points.txt": "[dynpbdw.models]\n" + entry.replace('"', ""),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    script = "from dynpbdw.models.registry import load_models; print(*load_models())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert "kdv" in printed.split()


def test_own_simulations(tmp_path, server):
    with Reader(tmp_path, server) as reader:
        assert figure(reader.follow("docs/own-simulations.md"), "relative error") < 2e-3


def test_own_logs(tmp_path, server):
    with Reader(tmp_path, server) as reader:
        printed = reader.follow("docs/own-logs.md")
    assert figure(printed, "estimated width") == pytest.approx(1.1, abs=0.005)
    assert figure(printed, "the crest is at x =") == 2.5
    assert "Sensor east starts at 0.5" in printed
