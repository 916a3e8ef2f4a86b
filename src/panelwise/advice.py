"""What a message tells the user to do, in Python or as flags, whichever that user is writing."""

import contextvars
from dataclasses import dataclass

on_command_line = contextvars.ContextVar("on_command_line", default=False)


@dataclass(frozen=True)
class Way:
    """One action in its two spellings. As text, it is the spelling of whoever is asking."""

    in_python: str
    as_flags: str

    def __str__(self) -> str:
        return self.as_flags if on_command_line.get() else self.in_python


class Advice:
    """A sentence with a `{}` for each part. The ways among those are spelled only when it is shown."""

    def __init__(self, sentence: str, *parts: "Way | Advice | str") -> None:
        self._sentence, self._parts = sentence, parts

    def __str__(self) -> str:
        return self._sentence.format(*self._parts)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def argument(name: str, flag: str | None = None) -> Way:
    """`reps`, or `--reps`."""
    return Way(name, _flag(flag or name))


def option(name: str, value: object, flag: str | None = None) -> Way:
    """`vcov='CR2'`, or `--vcov CR2`."""
    return Way(f"{name}={value!r}", f"{_flag(flag or name)} {value}")


def call(method: str) -> Way:
    """`worst_case()`, or `--worst-case`."""
    return Way(f"{method}()", _flag(method))


def vcov(name: str) -> Way:
    return option("vcov", name)


def reclustered(cluster: str) -> Way:
    return Way(f"with_vcov(cluster={cluster!r})", f"--cluster {cluster}")


def reading_option(name: str, value: str = "") -> Way:
    """An argument of `read`, which a fit on a file's path does not take."""
    flag = _flag("input_format" if name == "format" else name)
    return Way(f"{name}={value and repr(value)} of pw.read", f"{flag} {value}".strip())


AUDIT = Way("audit()", "panelwise audit")
PANEL = Way("panel=('unit', 'time')", "--panel UNIT,TIME")
IN_MEMORY = Way("Call .compute() on the Dask frame first", "Give one file in place of the folder")
