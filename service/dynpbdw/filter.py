"""The filter as a Python object, with no server and no I/O of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, Self

from numpy.typing import ArrayLike

from dynpbdw._blas import one_blas_thread
from dynpbdw.basis.cache import BasisCache
from dynpbdw.basis.snapshots import Snapshots
from dynpbdw.engine.algorithm import Context, Engine
from dynpbdw.errors import InvalidMessageError, InvalidSpecError
from dynpbdw.grid import Grid
from dynpbdw.messages.types import Batch, Estimate, Placement, batch_message
from dynpbdw.messages.validation import plain, validate
from dynpbdw.models.registry import ModelSource, load_models
from dynpbdw.snapshot_files.npz import read_snapshots
from dynpbdw.specs.limits import Limits
from dynpbdw.specs.resolve import Catalogue

#: Filters of one process that have the same basis share its steps.
_CACHE = BasisCache(budget=256 * 2**20)


class Filter:
    """Dyn-PBDW, the paper's Algorithm 2: measure at `next.positions`, call `update`, and repeat.

    `models` adds your own: instances, classes or Python files. `snapshots` maps the names that
    `model.snapshots` may use to the contents of `.npz` files.
    """

    def __init__(
        self,
        spec: Mapping[str, Any],
        *,
        models: ModelSource | Iterable[ModelSource] = (),
        snapshots: Mapping[str, bytes] | None = None,
        limits: Limits | None = None,
    ) -> None:
        with one_blas_thread():
            self._engine, self._state = Engine.create(plain(spec), _context(models, snapshots, limits))

    @classmethod
    def restore(
        cls,
        checkpoint: bytes,
        *,
        models: ModelSource | Iterable[ModelSource] = (),
        snapshots: Mapping[str, bytes] | None = None,
        limits: Limits | None = None,
    ) -> Self:
        """The filter that wrote `checkpoint`. It continues exactly as that one would have."""
        restored = cls.__new__(cls)
        with one_blas_thread():
            restored._engine, restored._state = Engine.restore(
                checkpoint, _context(models, snapshots, limits)
            )
        return restored

    @property
    def spec(self) -> dict[str, Any]:
        """The spec, resolved in full."""
        return self._engine.spec.as_json()

    @property
    def fields(self) -> tuple[str, ...]:
        return self._engine.components.fields

    @property
    def grid(self) -> Grid:
        return self._engine.components.grid

    @property
    def seq(self) -> int:
        """The number of batches accepted."""
        return self._state.seq

    @property
    def next(self) -> Placement:
        return replace(self._state.next, positions=self._state.next.positions.copy())

    def update(
        self,
        t: float | str | datetime,
        values: Mapping[str, ArrayLike | None],
        *,
        positions: ArrayLike | None = None,
        next_t: float | str | datetime | None = None,
    ) -> Estimate:
        """Take one batch; None or NaN is a missing reading. An error leaves the filter as it was."""
        batch = validate(Batch, batch_message(t, values, positions, next_t), InvalidMessageError)
        with one_blas_thread():
            self._state, estimate = self._engine.step(self._state, batch)
        return replace(estimate, positions=estimate.positions.copy(), next=self.next)

    def checkpoint(self) -> bytes:
        return self._engine.dump(self._state)


def _context(
    models: ModelSource | Iterable[ModelSource], files: Mapping[str, bytes] | None, limits: Limits | None
) -> Context:
    def snapshots(name: str) -> Snapshots:
        if not files or not isinstance(files.get(name), bytes | bytearray | memoryview):
            raise InvalidSpecError(
                f"model.snapshots: pass Filter(..., snapshots={{{name!r}: Path(file).read_bytes()}})"
            )
        return read_snapshots(files[name])

    return Context(Catalogue(load_models(models), snapshots), _CACHE, limits or Limits())
