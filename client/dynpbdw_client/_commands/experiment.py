"""run the paper's study over all its test parameters, in this process"""

import argparse
from functools import partial

from tqdm import tqdm

from dynpbdw.protocol.presets import PRESETS
from dynpbdw_client._commands.options import number
from dynpbdw_client._report import table
from dynpbdw_client._study import run_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument("--until", type=number(), metavar="T", help="final time (default: the paper's)")
    parser.add_argument(
        "--tolerance", type=number(high=1, above=True), help="basis.tolerance: carry more modes"
    )
    parser.add_argument("--max-speed", type=number(), help="sensors.max_speed")


def run(options: argparse.Namespace) -> None:
    until = PRESETS[options.preset].duration if options.until is None else options.until
    changes = {"basis": {"tolerance": options.tolerance}, "sensors": {"max_speed": options.max_speed}}
    progress = partial(tqdm, desc=options.preset, leave=False, unit=" estimates", mininterval=0.25)
    study = run_study(options.preset, until, changes, progress)
    figures = study.headline()
    print(table([["preset", *figures], [options.preset, *(f"{value:.3g}" for value in figures.values())]]))
