"""Progress while a run goes, and its summary."""

import sys
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from dynpbdw import Estimate

_Item = TypeVar("_Item")


class Summary:
    def __init__(self) -> None:
        self.last: Estimate | None = None
        self._betas = array("d")
        self._seconds = array("d")
        self._errors = array("d")
        self._warnings: Counter[str] = Counter()

    def add(self, estimate: Estimate, seconds: float, error: float | None = None) -> None:
        self.last = estimate
        self._betas.append(estimate.beta)
        self._seconds.append(seconds)
        if error is not None:
            self._errors.append(error)
        self._warnings.update(warning.code for warning in estimate.warnings)

    def rows(self) -> dict[str, str]:
        rows = {"batches": str(len(self._betas))}
        if self.last is None:
            return rows
        rows |= {"least beta": f"{min(self._betas):.3g}", "final beta": f"{self._betas[-1]:.3g}"}
        if self._errors:
            rows["worst L2 error"] = f"{max(self._errors):.3e}"
            rows["RMS L2 error"] = f"{np.sqrt(np.mean(np.square(self._errors))):.3e}"
        rows["final residual"] = f"{self.last.residual:.3e}"
        if self.last.uncertainty is not None:
            rows["final uncertainty"] = f"{self.last.uncertainty:.3e}"
        for name, parameter in (self.last.parameters or {}).items():
            rows[f"estimated {name}"] = f"{parameter.mean:.6g} +- {parameter.std:.2g}"
        median, tail = 1e3 * np.percentile(self._seconds, [50, 99])
        rows["latency, median / p99"] = f"{median:.2f} / {tail:.2f} ms"
        rows["warnings"] = ", ".join(f"{count} {code}" for code, count in self._warnings.items()) or "none"
        return rows


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def progress(items: Iterable[_Item], total: int | None = None, label: str = "") -> Iterable[_Item]:
    seconds = 0.25 if sys.stderr.isatty() else 10.0  # A log keeps every redrawing.
    return tqdm(items, label, total, leave=False, unit=" batches", mininterval=seconds)
