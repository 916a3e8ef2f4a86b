"""The command line. Results go to standard output; notes, progress and errors to standard error."""

import contextlib
import errno
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import NoReturn

from panelwise.advice import on_command_line
from panelwise.errors import PanelwiseError, PanelwiseWarning

on_interrupt: list[Callable[[], object]] = []
"""Clean-ups to run when the user presses Ctrl-C."""


def _say(kind: str, message: object) -> None:
    from panelwise.report.document import printable

    print(f"panelwise: {kind}: {printable(str(message))}", file=sys.stderr)


def _interrupted(*_: object) -> NoReturn:
    """Leave at once: unwinding would wait for the threads, and a compiler may swallow the exception."""
    writing = getattr(sys.modules.get("panelwise.io.output"), "unfinished", ())
    for clean_up in [*(path.unlink for path in list(writing)), *on_interrupt]:
        with contextlib.suppress(Exception):
            clean_up()
    show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""  # A progress bar hides it.
    os.write(2, show_cursor + b"panelwise: interrupted\n")
    os._exit(130)


def _as_typed(argument: str) -> str:
    """Under an ASCII locale, accents arrive as undecoded bytes. A file's name must stay so, to be found."""
    with contextlib.suppress(UnicodeError):
        if not os.path.exists(argument):
            return argument.encode(errors="surrogateescape").decode()
    return argument


def main(arguments: list[str] | None = None) -> None:
    previous = signal.signal(signal.SIGINT, _interrupted)
    from panelwise.cli.commands import app

    wording = on_command_line.set(True)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("once", PanelwiseWarning)
            warnings.showwarning = lambda message, *_, **__: _say("note", message)  # type: ignore[misc]
            app(list(map(_as_typed, sys.argv[1:])) if arguments is None else arguments, prog_name="panelwise")
    except PanelwiseError as error:
        _say("error", error)
        sys.exit(2)
    except OSError as error:  # such as help that cannot be printed
        if error.errno not in (errno.ENOSPC, errno.EPIPE):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        _say("error", error.strerror or error)
        sys.exit(2)
    except MemoryError:
        _say("error", "Out of memory. Use fewer dummies, or give a folder of Parquet files so that Dask is used.")
        sys.exit(2)
    finally:
        on_command_line.reset(wording)
        signal.signal(signal.SIGINT, previous)
