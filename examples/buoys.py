"""Draw the heave of one SWIFT buoy against the forecast that the other three gave five seconds earlier."""

import argparse
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from dynpbdw import Filter

JUDGE, LEAD, SHOWN = "swift25", 5, 120


def forecasts(log, spec, until):
    """For each second: its time, the judge's heave then, and the forecast of that with its deviation."""
    # The log has 5 readings a second.
    instants = [rows.set_index("sensor") for _, rows in log.groupby("time")][::5]
    sea = Filter(spec)
    for second, (now, later) in enumerate(zip(instants[: until - LEAD + 1], instants[LEAD:], strict=False)):
        used, judge = now.drop(JUDGE), later.loc[JUDGE]
        sea.update(used["time"].iloc[0], used[["eta", "u", "v"]], positions=used[["x", "y"]])
        if second + LEAD >= until - SHOWN:
            (ahead,) = sea.query(judge["time"], positions=[[judge["x"], judge["y"]]])
            yield second + LEAD, judge["eta"], ahead.values["eta"][0], ahead.std["eta"][0]


def main():
    parser = argparse.ArgumentParser(description=__doc__ + " Writes buoys.png.")
    parser.add_argument("log", help="the buoys' CSV file")
    parser.add_argument("--until", type=int, default=210, help="seconds of the log (default: 210)")
    options, spec = parser.parse_args(), tomllib.loads(Path(__file__).with_name("sea.toml").read_text())
    t, measured, mean, std = np.transpose(list(forecasts(pd.read_csv(options.log), spec, options.until)))
    figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
    axes.fill_between(t, mean - 2 * std, mean + 2 * std, alpha=0.2, lw=0, label="two standard deviations")
    axes.plot(t, mean, label=f"forecast from three other buoys, {LEAD} s earlier")
    axes.plot(t, measured, "k.-", lw=0.7, ms=4, label="measured")
    axes.set(xlabel="time (s)", ylabel="heave (m)", xlim=t[[0, -1]])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("buoys.png", dpi=100)


if __name__ == "__main__":
    main()
