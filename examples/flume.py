"""Replay Dingemans' flume from its first two gauges, and compare the estimate with the other four."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from netCDF4 import Dataset
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import newton

GAUGES = (3.04, 9.44, 20.04, 26.04, 30.44, 37.04)
GRAVITY, STILL_LEVEL, AMPLITUDE, PERIOD = 9.81, 0.8, 0.02, 2.857
#: By then the wave train has reached every gauge.
SETTLED = 40.0


def write_snapshots(path):
    """One linear wave that shoals over the bar, in four phases. The readings settle phase and amplitude."""
    x, t, omega = np.linspace(0, 40, 401), np.linspace(10, 70, 601), 2 * np.pi / PERIOD
    depth = STILL_LEVEL - np.interp(x, [11.01, 23.04, 27.04, 33.07], [0, 0.6, 0.6, 0])
    k = newton(lambda k: GRAVITY * k * np.tanh(k * depth) - omega**2, omega / np.sqrt(GRAVITY * depth))
    group_speed = omega / (2 * k) * (1 + 2 * k * depth / np.sinh(2 * k * depth))
    height = AMPLITUDE * np.sqrt(group_speed[0] / group_speed)
    phase = (
        cumulative_trapezoid(k, x, initial=0) - omega * t[:, None, None] + np.arange(4)[:, None] * np.pi / 2
    )
    np.savez(path, t=t, level=STILL_LEVEL + height * np.cos(phase))


def relative_errors(log, run):
    """For each gauge, the RMS error over the RMS of its wave about the still level."""
    readings = np.loadtxt(log, delimiter=",", skiprows=1)
    late = readings[:, 0] > SETTLED
    with Dataset(run) as estimates:
        x, levels = estimates["x"][:], estimates["level"][:][late]
    predicted, measured = np.array([np.interp(GAUGES, x, level) for level in levels]), readings[late, 1:]
    return np.linalg.norm(predicted - measured, axis=0) / np.linalg.norm(measured - STILL_LEVEL, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__ + " Writes flume.npz and flume.nc.")
    parser.add_argument("log", help="the gauges' CSV file, with the columns time, x1, ..., x6")
    log, spec = parser.parse_args().log, Path(__file__).with_suffix(".toml")
    write_snapshots("flume.npz")
    options = ["--spec", spec, "--snapshots", "flume.npz", "--sensors", "x1,x2", "--out", "flume.nc"]
    if status := subprocess.call([sys.executable, "-m", "dynpbdw_client", "replay", log, *options]):
        sys.exit(status)
    for number, (x, error) in enumerate(zip(GAUGES, relative_errors(log, "flume.nc"), strict=True), 1):
        print(f"gauge {number} at {x:5.2f} m: relative RMS error {error:.3f}")


if __name__ == "__main__":
    main()
