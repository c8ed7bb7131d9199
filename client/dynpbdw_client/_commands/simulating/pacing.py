"""Showing a simulated run as it goes."""

import itertools
import time
from collections.abc import Iterable, Iterator

from dynpbdw.twin.simulator import Step
from dynpbdw_client._output.terminal import Summary, progress


def shown(
    steps: Iterable[Step], total: int, label: str, pace: float | None, summary: Summary
) -> Iterator[Step]:
    """`steps` under a progress bar, added to `summary`, and held to `pace` model time per second."""
    start, steps = None, iter(steps)
    # The first step may wait for the compiler, which says nothing of how long the others will take.
    first = list(itertools.islice(steps, 1))
    for step in itertools.chain(first, progress(steps, total - 1, label)):
        summary.add(step.estimate, step.seconds, step.error)
        yield step
        if pace:
            start = start or time.monotonic() - step.time / pace
            time.sleep(max(0.0, start + step.time / pace - time.monotonic()))
