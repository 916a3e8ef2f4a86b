"""Word of long runs, on standard error: a bar on a terminal, and an estimate wherever it goes."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")
_PATIENCE_SECONDS = 1.0
FEWER_REPS = "Fewer reps would be quicker."
LONG_SECONDS = 45.0
"""Estimates are rough, so this is set below the minute from which a wait should be announced."""


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def forewarn(description: str, seconds: float, cheaper: str) -> bool:
    """Say that a step will be long, if it will."""
    if seconds < LONG_SECONDS or sys.stderr is None:
        return False
    wait = (
        f"{seconds:.0f} seconds"
        if seconds < 100
        else f"{seconds / 60:.0f} minutes"
        if seconds < 7200
        else f"{seconds / 3600:.0f} hours"
    )
    print(f"panelwise: {description}: this will take about {wait}. {cheaper}", file=sys.stderr, flush=True)
    return True


def _forewarned(items: Iterable[_Item], total: int, description: str, cheaper: str) -> Iterator[_Item]:
    started, said = time.monotonic(), False
    for done, item in enumerate(items, 1):
        if not said and (elapsed := time.monotonic() - started) > 2 * _PATIENCE_SECONDS:
            said = forewarn(description, elapsed / done * total, cheaper)
        yield item


def tracked(items: Iterable[_Item], total: int, description: str, cheaper: str = FEWER_REPS) -> Iterator[_Item]:
    """Yield `items`, showing how many of `total` are done."""
    remaining, started, done = _forewarned(items, total, description, cheaper), time.monotonic(), 0
    for item in remaining:
        yield item
        done += 1
        if done < total and time.monotonic() - started > _PATIENCE_SECONDS and on_terminal():
            break
    else:
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, completed=done)
        for item in remaining:
            yield item
            bar.advance(task)
