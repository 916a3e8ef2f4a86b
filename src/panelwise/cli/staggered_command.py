"""`panelwise staggered`."""

import io
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from panelwise.cautions import check_level
from panelwise.cli import json_records
from panelwise.cli.data import opened
from panelwise.cli.printing import Destination, Printout
from panelwise.cli.reporting import draws_of
from panelwise.errors import PanelwiseError, one_of
from panelwise.io.output import write_text
from panelwise.results.staggered_fit import StaggeredFit
from panelwise.side_by_side import iplot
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


def _report(did: StaggeredFit, flags: Mapping[str, Any]) -> Printout:
    level, null = flags["level"], flags["null"]
    printout = json_records.of_estimates(did, level, flags["test"], flags["delta"])
    if flags["pretrends"]:
        json_records.add_pretrends(printout, did.pretrends())
    if flags["bacon"]:
        json_records.add_bacon(printout, did.bacon())
    if flags["diagnose"] is not None:
        json_records.add_diagnosis(printout, did.diagnose(flags["diagnose"]))
    for term in flags["worst_case"] or ():
        json_records.add_worst_case(
            printout, did.worst_case(term, null=null, variance_ratio=flags["variance_ratio"], level=level)
        )
    for term in flags["randomization"] or ():
        found = did.randomization_test(term, strata=flags["strata"] or None, null=null, level=level, **draws_of(flags))
        json_records.add_randomization(printout, found)
    if flags["audit"] is not None:
        audit = json_records.of_audit(did.audit(flags["audit"], seed=flags["seed"]), flags["details"])
        printout.add(audit.parts, {"audit": audit.record}, audit.frames[0].rename(index=lambda name: f"audit: {name}"))
    return printout


def run_staggered(flags: Mapping[str, Any]) -> None:
    destination, window, path = Destination(flags), _window(flags["window"]), flags["plot"]
    check_level(flags["level"])
    image = path and one_of("The suffix of --plot", PurePath(path).suffix[1:], ("png", "pdf", "svg"))
    kind = "event" if window and flags["effects"] == "overall" else flags["effects"]
    options = {name: flags[name] for name in _AS_THEY_ARE} | {"comparison": flags["comparison"].replace("-", " ")}
    with opened(flags) as data:
        did = staggered(flags["formula"], data, panel=",".join(flags["panel"] or ()) or None, **options).by(
            kind, window
        )
        printout = _report(did, flags)
    if image:
        figure = did.plot() if kind.lower() == "overall" else iplot(did, level=flags["level"])
        content = io.BytesIO()
        figure.savefig(content, format=image, dpi=200)
        write_text(path, content.getvalue(), [flags["file"]])
    destination.write(printout)
