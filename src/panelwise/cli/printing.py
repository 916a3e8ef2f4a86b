"""A command's result in each output format."""

import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from panelwise.errors import PanelwiseError, one_of
from panelwise.inference.wald import Test
from panelwise.io.output import check_target, check_text_suffix, write_text
from panelwise.report import document
from panelwise.report.document import HTML_HEAD, Document, Grid

_KINDS = ("table", "json", "csv", "markdown", "latex", "html")
_BY_SUFFIX = {".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html"}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity; both become null."""
    if isinstance(value, Test):
        value = {name: getattr(value, name) for name in ("hypothesis", "statistic", "df", "pvalue", "cautions")}
    if isinstance(value, pd.DataFrame):
        return {str(name): _plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series | Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass
class Printout:
    """The same result as a document, as a JSON object and as rows of one table."""

    parts: list[str | Grid | list[str]] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    frames: list[pd.DataFrame] = field(default_factory=list)

    def add(self, parts: Document, record: Mapping[str, Any], frame: pd.DataFrame | None = None) -> None:
        self.parts += parts
        for key, value in record.items():
            self.record[key] = self.record.get(key, []) + value if isinstance(value, list) else value
        self.frames += [] if frame is None else [frame]

    @classmethod
    def of_several(cls, printouts: Mapping[str, "Printout"]) -> "Printout":
        """Joins the printouts of several models, given by formula."""
        parts = [part for printout in printouts.values() for part in printout.parts]
        frames = {formula: pd.concat(printout.frames) for formula, printout in printouts.items()}
        record = {"models": [printout.record for printout in printouts.values()]}
        return cls(parts, record, [pd.concat(frames, names=["formula", "term"])])

    def render(self, kind: str) -> str:
        if kind == "json":
            return json.dumps(_plain(self.record), indent=2, allow_nan=False)
        if kind == "csv":
            names = self.frames[0].index.names  # What concerns all of several models has no formula.
            frames = [one if one.index.nlevels == len(names) else pd.concat({"": one}) for one in self.frames]
            return document.to_csv(pd.concat(frames).rename_axis(names))
        if kind == "html":
            return HTML_HEAD + document.to_html(self.parts)
        writers = {"table": document.to_text, "markdown": document.to_markdown, "latex": document.to_latex}
        return writers[kind](self.parts)


def output_kind(flags: Mapping[str, Any], kinds: Sequence[str] = _KINDS) -> str:
    """As --format says, or else the suffix of --output."""
    stated, path = flags["output_format"], flags["output"]
    suffix = PurePath(path or "").suffix.lower()
    if stated is None and suffix == ".docx":
        return "word"
    check_text_suffix(path)
    return one_of("--format", stated, kinds) if stated is not None else _BY_SUFFIX.get(suffix, "table")


def show(text: str) -> None:
    """On standard output. A reader that has left, as `head` does, is no error."""
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else Python tries again as it exits
        if isinstance(error, BrokenPipeError):
            sys.exit(128 + 13)
        raise PanelwiseError(f"Cannot write to standard output: {error.strerror}.") from None


class Destination:
    """Checks the format and the output files before any long work."""

    def __init__(self, flags: Mapping[str, Any]) -> None:
        self._kind = output_kind(flags)
        check_text_suffix(flags.get("html"))
        self._path, file = flags["output"], flags.get("file")
        self._inputs = [] if file is None else ["/dev/stdin" if file == "-" else file]
        targets = [flags[name] for name in ("output", "html", "plot") if flags.get(name) is not None]
        if len({check_target(target, self._inputs) for target in targets}) < len(targets):
            raise PanelwiseError(f"--output and --{'html' if flags.get('html') else 'plot'} name the same file.")

    def write(self, printout: Printout) -> None:
        if self._path is None:
            show(printout.render(self._kind))
        elif self._kind == "word":
            from panelwise.report.tables.word import document_to_word

            write_text(self._path, document_to_word(printout.parts), self._inputs)
        else:
            write_text(self._path, printout.render(self._kind) + "\n", self._inputs)
