"""A small snapshots file of travelling pulses, and a spec that uses it."""

import io

import numpy as np


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def pulses(points=48):
    t, x, speeds = np.linspace(0, 1, 6), np.linspace(-6, 6, points, endpoint=False), np.linspace(0.5, 1.5, 5)
    return npz(t=t, u=np.exp(-(((x - np.outer(t, speeds)[..., None]) * speeds[:, None]) ** 2)))


def spec_for(snapshots):
    return {
        "model": {"snapshots": snapshots},
        "grid": {"lower": [-6], "upper": [6]},
        "basis": {"dimension": 2},
        "sensors": {"count": 3, "width": 0.3},
    }
