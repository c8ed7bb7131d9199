"""How much a spec or a batch may ask of the machine."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each is checked before anything is allocated or computed."""

    #: Grid points times fields times samples.
    max_ensemble_values: int = 30_000_000
    max_samples: int = 2000
    max_dimension: int = 128
    max_sensors: int = 200
    #: Sensor positions that batches with the same `t` may add up to.
    max_sensors_per_instant: int = 1000
    #: Ensemble values times basis steps, for one batch.
    max_work: float = 1e10
