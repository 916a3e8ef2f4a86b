"""What a message tells the user to do, in Python or as flags, whichever that user is writing."""

import contextvars
import shlex
from dataclasses import dataclass

on_command_line = contextvars.ContextVar("on_command_line", default=False)


@dataclass(frozen=True)
class Way:
    """One action in its two spellings. As text, it is the spelling of whoever is asking."""

    in_python: str
    as_flags: str

    def __str__(self) -> str:
        return self.as_flags if on_command_line.get() else self.in_python


@dataclass(frozen=True)
class TermWay:
    """A method that takes a term. The caution that advises it supplies one of its own."""

    method: str
    flag: str

    def of(self, term: str | None) -> Way:
        return Way(
            f"{self.method}({repr(term) if term else ''})", f"{self.flag} {shlex.quote(term) if term else 'TERM'}"
        )


class Advice:
    """A sentence with a `{}` for each part. The ways among those are spelled only when it is shown."""

    def __init__(self, sentence: str, *parts: "Way | TermWay | Advice | str") -> None:
        self._sentence, self._parts = sentence, parts

    def for_term(self, term: str | None) -> str:
        parts = (
            part.of(term) if isinstance(part, TermWay) else part.for_term(term) if isinstance(part, Advice) else part
            for part in self._parts
        )
        return self._sentence.format(*parts)

    def __str__(self) -> str:
        return self.for_term(None)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def argument(name: str, flag: str | None = None) -> Way:
    """`reps`, or `--reps`."""
    return Way(name, _flag(flag or name))


def option(name: str, value: object, flag: str | None = None) -> Way:
    """`vcov='CR2'`, or `--vcov CR2`."""
    return Way(f"{name}={value!r}", f"{_flag(flag or name)} {shlex.quote(str(value))}")


def call(method: str) -> Way:
    """`worst_case()`, or `--worst-case`."""
    return Way(f"{method}()", _flag(method))


def vcov(name: str) -> Way:
    return option("vcov", name)


def for_terms(method: str, flag: str | None = None) -> TermWay:
    """`audit('d')`, or `--audit d`."""
    return TermWay(method, _flag(flag or method))


def reclustered(*clusters: str, kind: str = "CR1") -> Way:
    """It names the kind, because that of the fit may not take these clusters."""
    named = clusters[0] if len(clusters) == 1 else list(clusters)
    flags = " ".join(f"--cluster {shlex.quote(cluster)}" for cluster in clusters)
    return Way(f"with_vcov({kind!r}, cluster={named!r})", f"--vcov {kind} {flags}")


def reading_option(name: str, value: str = "") -> Way:
    """An argument of `read`, which a fit on a file's path does not take."""
    flag = _flag("input_format" if name == "format" else name)
    return Way(f"{name}={value and repr(value)} of pw.read", f"{flag} {value}".strip())


AUDIT = for_terms("audit")
PANEL = Way("panel=('unit', 'time')", "--panel UNIT,TIME")
IN_MEMORY = Way("Call .compute() on the Dask frame first", "Give one file in place of the folder")
