"""All that the flags of `panelwise fit` ask of one fit."""

from collections.abc import Mapping
from typing import Any

from panelwise.cli import json_records
from panelwise.cli.printing import Printout, output_kind
from panelwise.errors import PanelwiseError
from panelwise.results.fit import Fit
from panelwise.results.fits import Results
from panelwise.results.linear_estimates import LinearEstimates
from panelwise.results.multiple_tests import MultipleTests, multiple_tests
from panelwise.results.randomization import RandomizationTest
from panelwise.results.shift_share import ShiftShare
from panelwise.results.trend_sensitivity import Sensitivity, sensitivity
from panelwise.results.views import reportable


def draws_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {"seed": flags["seed"]} | ({} if flags["reps"] is None else {"reps": flags["reps"]})


def design_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    """`panelwise staggered` has another use for --by."""
    by = flags["by" if "by" in flags else "assigned_by"]
    return {"treatment": flags.get("treatment") or None, "by": by, "strata": flags["strata"] or None}


def randomized(fit: LinearEstimates, term: str, flags: Mapping[str, Any]) -> RandomizationTest:
    options = {"null": flags.get("null", 0), "level": flags["level"], "statistic": flags.get("statistic", "t")}
    return fit.randomization_test(term, **options, **design_of(flags), **draws_of(flags))


def adjusted(fits: Results, flags: Mapping[str, Any]) -> MultipleTests:
    return multiple_tests(fits, flags["multiple"], method=flags["adjust"], **design_of(flags), **draws_of(flags))


def _sensitivity_of(fit: LinearEstimates, flags: Mapping[str, Any]) -> Sensitivity | None:
    if flags["sensitivity"] is None:
        if flags["bounds"] or flags["target"]:
            raise PanelwiseError("--bounds and --target go with --sensitivity relative or --sensitivity smoothness.")
        return None
    bounds, target = flags["bounds"], flags["target"]
    try:
        bounds = bounds and [float(bound) for bound in bounds.split(",")]
        if target and "=" in target:
            target = {time.strip(): float(weight) for time, weight in (pair.split("=") for pair in target.split(","))}
    except ValueError:
        raise PanelwiseError(
            "--bounds takes numbers, as in 0.5,1,2; --target a time, or weights as in 0=0.5,1=0.5."
        ) from None
    options = {"restriction": flags["sensitivity"], "level": flags["level"], "factor": flags["factor"]}
    return sensitivity(fit, target=target, bounds=bounds, **options)


def shift_share_of(fit: Fit, flags: Mapping[str, Any]) -> ShiftShare | None:
    lists = {
        name: flags[name] and [one.strip() for one in flags[name].split(",")]
        for name in ("shares", "shocks", "sector_clusters")
    }
    if flags["shift_share"] is None and not any(lists.values()):
        return None
    if flags["shift_share"] is None or not lists["shares"]:
        raise PanelwiseError("--shift-share TERM and --shares COLUMNS go together.")
    return fit.shift_share(flags["shift_share"], **lists, level=flags["level"])


def add_tests_of_terms(printout: Printout, fit: LinearEstimates, flags: Mapping[str, Any]) -> Sensitivity | None:
    """Those that a fit and a staggered design share. Returns any sensitivity analysis, for its figure."""
    if (analysis := _sensitivity_of(fit, flags)) is not None:
        json_records.add_sensitivity(printout, analysis)
    if (term := flags["diagnose"]) is not None:
        json_records.add_diagnosis(printout, fit.diagnose(term))
    for term in flags["worst_case"] or ():
        found = fit.worst_case(term, null=flags["null"], variance_ratio=flags["variance_ratio"], level=flags["level"])
        json_records.add_worst_case(printout, found)
    for term in flags["randomization"] or ():
        json_records.add_randomization(printout, randomized(fit, term, flags))
    if (term := flags["audit"]) is not None:
        audit = json_records.of_audit(fit.audit(term, seed=flags["seed"], **design_of(flags)), flags["details"])
        printout.add(audit.parts, {"audit": audit.record}, audit.frames[0].rename(index=lambda name: f"audit: {name}"))
    return analysis


def report(fit: Fit, flags: Mapping[str, Any]) -> Printout:
    level, cluster = flags["level"], flags["bootstrap_cluster"]
    draws = draws_of(flags) | {"cluster": cluster}
    printout = json_records.of_estimates(fit, level, flags["test"], flags["delta"])
    if flags["instruments"] or (reportable(fit).estimator == "2SLS" and output_kind(flags) in ("json", "csv")):
        json_records.add_instruments(printout, fit.instruments(), level)
    if flags["anderson_rubin"]:
        json_records.add_anderson_rubin(printout, fit.anderson_rubin(flags["null"], level=level))
    if (found := shift_share_of(fit, flags)) is not None:
        json_records.add_shift_share(printout, found)
    add_tests_of_terms(printout, fit, flags)
    if (term := flags["conventions"]) is not None:
        json_records.add_conventions(printout, term, fit.conventions(term))
    for grouping in flags["coarser"] or ():
        json_records.add_cluster_test(printout, fit.cluster_test(flags["cluster_test"], grouping))
    for hypothesis in flags["wild"] or ():
        options = {"weights": flags["wild_weights"], "residuals": flags["wild_residuals"], "ties": flags["ties"]}
        wild = fit.wild_bootstrap(hypothesis, level=level, impose_null=flags["impose_null"], **options, **draws)
        json_records.add_wild(printout, wild)
    if flags["bootstrap"]:
        json_records.add_resampled(printout, fit.bootstrap(**draws), level, flags["interval"])
    if flags["jackknife"]:
        json_records.add_resampled(printout, fit.jackknife(cluster=cluster), level)
    return printout
