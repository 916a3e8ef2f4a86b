"""A progress bar on standard error: only on a terminal, and only once a run has proved long."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")
_PATIENCE_SECONDS = 1.0


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def tracked(items: Iterable[_Item], total: int, description: str) -> Iterator[_Item]:
    """Yield `items`, showing how many of `total` are done."""
    remaining, started, done = iter(items), time.monotonic(), 0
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
