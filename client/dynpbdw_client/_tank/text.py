"""A report for the terminal."""

from collections.abc import Iterator

import numpy as np

from dynpbdw_client._output.terminal import table
from dynpbdw_client._tank.faults import Fault
from dynpbdw_client._tank.report import Report

#: Most gauges that are left out err by less in a flume that is described rightly. Still water scores 1.
_POOR_ERROR = 0.7
#: A gauge is named if the filter doubts it in more than this share of the batches.
_DOUBTED = 0.02


def summary(report: Report) -> str:
    """The two waves, and then each gauge."""
    incident, reflected = 4 * report.parts.std(axis=1)
    figures = [
        ["at x", f"{report.reference:g} m"],
        ["incident Hm0", f"{incident:.4g} m"],
        ["reflected Hm0", f"{reflected:.4g} m"],
        ["peak period", f"{report.peak_period:.3g} s"],
        ["reflection coefficient", f"{report.reflection:.3f}"],
    ]
    gauges = [
        [name, f"{height:.4g} m", f"{error:.2f}"]
        for name, height, error in zip(
            report.record.names, report.measured_heights, report.errors, strict=True
        )
    ]
    return f"{table(figures)}\n\n{table([['gauge', 'Hm0', 'error when left out'], *gauges])}"


def doubts(report: Report) -> Iterator[str]:
    """Reasons not to trust the figures, each with what to check."""
    record = report.record
    if len(record.names) > 2 and (fault := report.fault):
        yield _about_fault(fault, record.names)
    for gauge, count in sorted(report.run.doubts.items()):
        if (share := count / len(record.values)) > _DOUBTED:
            yield f"gauge {record.names[gauge]!r} was at odds with the others in {share:.0%} of the log"
    if len(record.names) < 3:
        yield "two gauges cannot check each other, nor part waves of which they are half a length apart"
    elif not np.nanmedian(report.errors) < _POOR_ERROR:
        yield (
            "the gauges predict one another poorly, so do not trust these results. Check that --positions "
            "and --depth are in metres, and that the positions are in the order of the log's columns"
        )
    if report.reflection > 1.15:
        yield "more comes back than goes in; x must rise away from the wavemaker, so check --positions"


def _about_fault(fault: Fault, names: list[str]) -> str:
    finding = (
        f"gauge {names[fault.gauge]!r} reads {fault.gain:.2f} times what the others give for it, "
        f"{abs(fault.delay):.2g} s {'earlier' if fault.delay < 0 else 'later'}"
    )
    if len(names) == 3:  # Any two gauges fit some pair of an incident and a reflected wave.
        return f"{finding}. Of three gauges any may be at fault, so check each one's gain, clock and place"
    return (
        f"{finding}. Check its gain, clock and place, as it spoils these results and its neighbours' "
        "scores. --scale corrects a gain, and --sensors leaves a gauge out"
    )
