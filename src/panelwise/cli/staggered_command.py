"""`panelwise staggered`."""

import io
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from panelwise.cautions import check_level
from panelwise.cli import json_records
from panelwise.cli.data import opened, panel_of
from panelwise.cli.printing import Destination, Printout
from panelwise.cli.reporting import add_tests_of_terms
from panelwise.errors import PanelwiseError, one_of
from panelwise.io.output import write_text
from panelwise.results.staggered_fit import StaggeredFit, StaggeredFits
from panelwise.results.trend_sensitivity import Sensitivity
from panelwise.side_by_side import coefplot, iplot
from panelwise.staggered_api import staggered

_AS_THEY_ARE = ("treated", "first_treated", "method", "anticipation", "cluster", "weights", "weights_type", "vcov")


def _window(text: str | None) -> tuple[int, int] | None:
    try:
        first, last = map(int, (text or "0,0").split(","))
    except ValueError:
        raise PanelwiseError(
            f"--window takes the first and the last event time, as in --window=-4,6; got {text!r}."
        ) from None
    return None if text is None else (first, last)


def _report(did: StaggeredFit, flags: Mapping[str, Any]) -> tuple[Printout, Sensitivity | None]:
    printout = json_records.of_estimates(did, flags["level"], flags["test"], flags["delta"])
    if flags["pretrends"]:
        json_records.add_pretrends(printout, did.pretrends())
    if flags["bacon"]:
        json_records.add_bacon(printout, did.bacon())
    return printout, add_tests_of_terms(printout, did, flags)


def run_staggered(flags: Mapping[str, Any]) -> None:
    destination, window, path = Destination(flags), _window(flags["window"]), flags["plot"]
    check_level(flags["level"])
    image = path and one_of("The suffix of --plot", PurePath(path).suffix[1:], ("png", "pdf", "svg"))
    kind = "event" if (window or flags["sensitivity"]) and flags["effects"] == "overall" else flags["effects"]
    kind = "subgroup" if flags["column"] and kind == "overall" else kind.lower()
    options = {name: flags[name] for name in (*_AS_THEY_ARE, "subset", "split")}
    options |= {name: flags[name].replace("-", " ") for name in ("comparison", "adjustment")}
    with opened(flags) as data:
        did = staggered(flags["formula"], data, panel=panel_of(flags), **options)
        if kind == "average":
            did = did.average(window or (0, 5), flags["balanced"])
        else:
            did = did.by(kind, window, balanced=flags["balanced"], column=flags["column"])
        is_split = isinstance(did, StaggeredFits)
        if is_split:
            printout, analysis = Printout.of_several({name: _report(one, flags)[0] for name, one in did.items()}), None
        else:
            printout, analysis = _report(did, flags)
    if image:
        if analysis is not None:
            figure = analysis.plot()
        elif is_split and kind in ("overall", "average"):
            figure = coefplot(did, level=flags["level"])
        else:
            figure = did.plot() if kind in ("overall", "average") else iplot(did, level=flags["level"])
        content = io.BytesIO()
        figure.savefig(content, format=image, dpi=200)
        write_text(path, content.getvalue(), [flags["file"]])
    destination.write(printout)
