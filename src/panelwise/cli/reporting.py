"""All that the flags of `panelwise fit` ask of one fit."""

from collections.abc import Mapping
from typing import Any

from panelwise.cli import json_records
from panelwise.cli.printing import Printout
from panelwise.results.fit import Fit
from panelwise.results.views import reportable


def report(fit: Fit, flags: Mapping[str, Any]) -> Printout:
    level, cluster = flags["level"], flags["bootstrap_cluster"]
    draws = {"seed": flags["seed"], "cluster": cluster} | ({} if flags["reps"] is None else {"reps": flags["reps"]})
    printout = json_records.of_estimates(fit, level, flags["test"], flags["delta"])
    if flags["instruments"] or (
        reportable(fit).estimator == "2SLS" and flags["output_format"].lower() in ("json", "csv")
    ):
        json_records.add_instruments(printout, fit.instruments(), level)
    if flags["anderson_rubin"]:
        json_records.add_anderson_rubin(printout, fit.anderson_rubin(flags["null"], level=level))
    if (term := flags["diagnose"]) is not None:
        json_records.add_diagnosis(printout, fit.diagnose(term))
    if (term := flags["conventions"]) is not None:
        json_records.add_conventions(printout, term, fit.conventions(term))
    for term in flags["worst_case"] or ():
        found = fit.worst_case(term, null=flags["null"], variance_ratio=flags["variance_ratio"], level=level)
        json_records.add_worst_case(printout, found)
    for grouping in flags["coarser"] or ():
        json_records.add_cluster_test(printout, fit.cluster_test(flags["cluster_test"], grouping))
    for hypothesis in flags["wild"] or ():
        laws = {"weights": flags["wild_weights"], "residuals": flags["wild_residuals"], "ties": flags["ties"]}
        wild = fit.wild_bootstrap(hypothesis, level=level, impose_null=flags["impose_null"], **laws, **draws)
        json_records.add_wild(printout, wild)
    if flags["bootstrap"]:
        json_records.add_resampled(printout, fit.bootstrap(**draws), level, flags["interval"])
    if flags["jackknife"]:
        json_records.add_resampled(printout, fit.jackknife(cluster=cluster), level)
    return printout
