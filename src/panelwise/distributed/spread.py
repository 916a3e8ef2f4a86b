"""A value per partition, and passes over them. Dask does all the scheduling, spilling and retrying."""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
from dask.dataframe.dask_expr import new_collection

from panelwise.errors import PanelwiseError
from panelwise.runtime.progress import on_terminal
from panelwise.runtime.threads import add_up, one_thread

# Its defaults must load before we borrow one: else putting that back would remove their whole section.
with contextlib.suppress(ImportError):
    import distributed

_FAN_IN = 8
_GLIMPSED = 3


def _run(steps: Sequence[Callable[..., Any]], *inputs: Any) -> Any:
    """None stands for a partition without rows, and passes through."""
    with one_thread():
        for step in steps:
            if any(value is None for value in inputs):
                return None
            inputs = (step(*inputs),)
    return inputs[0]


def _combine(combine: Callable[[list[Any]], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return combine(present) if present else None


class _Setting:
    """One of Dask's settings, for as long as any of our threads needs it. The last to leave puts it back."""

    def __init__(self, name: str, value: object) -> None:
        self._change, self._lock, self._users = {name: value}, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._undo = self._undo if self._users else dask.config.set(self._change)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.__exit__(None, None, None)

    _undo: Any = None


# Tables by level travel in the graph, because scattered data would not survive the loss of a worker.
_large_graphs = _Setting("distributed.admin.large-graph-warning-threshold", "1 TB")
_text_as_it_is = _Setting("dataframe.convert-string", False)


def compute(tasks: list[Any]) -> list[Any]:
    with _large_graphs:
        if on_terminal() and dask.config.get("scheduler", None) == "dask.distributed":
            from distributed.diagnostics.progressbar import TextProgressBar

            futures = distributed.default_client().compute(tasks)
            try:
                distributed.wait(futures, timeout=2)
            except TimeoutError:
                with contextlib.redirect_stdout(sys.stderr):
                    TextProgressBar(futures)
            return [future.result() for future in futures]
        return list(dask.compute(*tasks))


class Spread:
    """Steps that are mapped stay lazy, and run as one task per partition."""

    def __init__(self, inputs: Sequence[tuple[Any, ...]] | None, steps: tuple[Callable[..., Any], ...] = ()) -> None:
        self._held, self._steps = inputs, steps

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (None,)

    @classmethod
    def of(cls, frame: Any) -> "Spread":
        """In the frame's own partitions. Dask's optimiser would merge files, by how few columns are read."""
        projected = frame.simplify()
        lowered = (projected if projected.npartitions == frame.npartitions else frame).expr.lower_completely()
        fused = lowered.fuse() if hasattr(lowered, "fuse") else lowered  # Dask 2025.1 has no such method
        return cls([(partition,) for partition in new_collection(fused).to_delayed(optimize_graph=False)])

    @property
    def _inputs(self) -> Sequence[tuple[Any, ...]]:
        if self._held is None:
            raise PanelwiseError("This needs the rows, which stayed on the Dask cluster when the result was pickled.")
        return self._held

    def __len__(self) -> int:
        return len(self._inputs)

    def tasks(self) -> list[Any]:
        if not self._steps:
            return [inputs[0] for inputs in self._inputs]
        steps = dask.delayed(self._steps, traverse=False)
        return [dask.delayed(_run, name="panelwise", pure=False)(steps, *inputs) for inputs in self._inputs]

    def map(self, step: Callable[[Any], Any]) -> "Spread":
        return Spread(self._inputs, (*self._steps, step))

    def join(self, other: "Spread | Sequence[Any]", step: Callable[[Any, Any], Any]) -> "Spread":
        """`step` of this and another value of each partition."""
        return Spread(
            list(zip(self.tasks(), other.tasks() if isinstance(other, Spread) else other, strict=True)), (step,)
        )

    def glimpse(self) -> "Spread":
        """A few partitions from all over."""
        return Spread(self._inputs[:: math.ceil(len(self) / _GLIMPSED)], self._steps)

    def persist(self) -> "Spread":
        with _large_graphs:
            return Spread([(kept,) for kept in dask.persist(*self.tasks())])

    def persist_apart(self) -> tuple["Spread", "Spread"]:
        """Keep the halves of pairs apart, so that a pass over one does not bring the other back from disk."""
        with _large_graphs:
            kept = dask.persist(*(pair[half] for pair in self.tasks() for half in (0, 1)))
        return Spread([(first,) for first in kept[::2]]), Spread([(second,) for second in kept[1::2]])

    def reduce(self, step: Callable[[Any], Any], combine: Callable[[list[Any]], Any] = add_up) -> Any:
        """One pass. The workers combine the parts in a fixed tree, so the sum does not depend on timing."""
        parts = self.map(step).tasks()
        merge = dask.delayed(partial(_combine, combine), name="combine", pure=False)
        while len(parts) > _FAN_IN:
            parts = [merge(*parts[low : low + _FAN_IN]) for low in range(0, len(parts), _FAN_IN)]
        return compute([merge(*parts)])[0]

    def collect(self, step: Callable[[Any], Any]) -> list[Any]:
        """One pass, with a result per partition that has rows."""
        return [part for part in compute(self.map(step).tasks()) if part is not None]

    def to_dask(self, meta: Any) -> Any:
        """For partitions that are pandas frames or series like `meta`."""
        import dask.dataframe as dd

        parts = [dask.delayed(_or_empty, pure=False)(task, meta) for task in self.tasks()]
        with _text_as_it_is:
            return dd.from_delayed(parts, meta=meta, verify_meta=False)


def _or_empty(part: Any, empty: Any) -> Any:
    return empty if part is None else part
