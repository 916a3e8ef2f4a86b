"""What each result adds to a command's printout. The JSON keys here are part of the public interface."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from panelwise.adoption.pretrends import PretrendTest
from panelwise.cautions import sentences
from panelwise.cli.printing import Printout
from panelwise.design.categories import level_name
from panelwise.report.conventions_text import conventions_document
from panelwise.report.document import Document, Grid, number
from panelwise.results.audit import Audit
from panelwise.results.bootstraps import Bootstrap, Jackknife
from panelwise.results.cluster_test import ClusterTest
from panelwise.results.diagnosis import Diagnosis
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.instruments import AndersonRubin, Instruments
from panelwise.results.multiple_tests import MultipleTests
from panelwise.results.randomization import RandomizationTest
from panelwise.results.shift_share import ShiftShare
from panelwise.results.trend_sensitivity import Sensitivity
from panelwise.results.views import (
    audit_details,
    document_of,
    estimates_document,
    peculiar_figures,
    reportable,
    resampling_document,
)
from panelwise.results.wild_bootstrap import WildBootstrap
from panelwise.results.worst_case import WorstCase


def _pick(result: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _row(label: str, cautions: Sequence[str] = (), **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns | ({"cautions": " ".join(cautions)} if cautions else {}), [label])


def of_estimates(
    result: Estimates, level: float, tests: Sequence[str] | None, deltas: Sequence[str] | None
) -> Printout:
    printout, tidy, shown = Printout(), result.tidy(level), reportable(result)
    own, columns = peculiar_figures(result, level)
    record = _pick(result, ("formula", "nobs", "n_clusters", "omitted", "cautions", "vcov_type"))
    record |= dict(tidy.items()) | {"level": level} | columns | own
    tidy = tidy.assign(**columns)
    if result.cautions:
        tidy = tidy.assign(cautions=[" ".join(sentences(shown.cautions([term]))) for term in shown.terms])
    printout.add(estimates_document(result, level), record, tidy)
    for test in map(result.test, tests or ()):
        printout.add(
            [repr(test)],
            {"tests": [test]},
            _row(f"test: {test.hypothesis}", test.cautions, statistic=test.statistic, pvalue=test.pvalue),
        )
    for delta in (result.delta(expression, level) for expression in deltas or ()):
        figures = {"coef": delta.estimate, "se": delta.se, "dof": delta.dof, "pvalue": delta.pvalue}
        printout.add(
            [repr(delta)],
            {"deltas": [_pick(delta, ("expression", "estimate", "se", "dof", "pvalue", "ci", "level", "cautions"))]},
            _row(f"delta: {delta.expression}", delta.cautions, **figures, lower=delta.ci[0], upper=delta.ci[1]),
        )
    return printout


def add_pretrends(printout: Printout, test: PretrendTest) -> None:
    figures = _pick(test, ("statistic", "pvalue", "detectable_slope"))
    record = _pick(test, ("hypothesis", "df", "cautions")) | figures
    printout.add([repr(test)], {"pretrends": record}, _row("pre-trends", test.cautions, **figures))


def add_sensitivity(printout: Printout, found: Sensitivity) -> None:
    record = _pick(found, ("target", "estimate", "original", "restriction", "breakdown", "level", "method", "cautions"))
    intervals = found.tidy().reset_index().to_dict("records")
    rows = [
        _row(f"sensitivity: bound {one['bound']:g}", found.cautions, lower=one["lower"], upper=one["upper"])
        for one in intervals
    ]
    rows.append(_row("sensitivity: breakdown", found.cautions, statistic=found.breakdown))
    printout.add(document_of(found), {"sensitivity": record | {"intervals": intervals}}, pd.concat(rows))


def add_bacon(printout: Printout, table: pd.DataFrame) -> None:
    table = table.assign(treated=table.treated.map(level_name), control=table.control.map(level_name))
    rows = [
        [one.treated, one.control, one.kind, number(one.estimate, 4), f"{one.weight:.4f}"] for one in table.itertuples()
    ]
    heading = f"The TWFE coefficient, {number(table.estimate @ table.weight)}, is a weighted mean of these comparisons."
    frame = (
        table[["estimate", "weight"]]
        .set_axis(["coef", "weight"], axis=1)
        .set_axis("bacon: " + table.treated + " against " + table.control)
    )
    parts: Document = [heading, Grid(list(table), rows, (0, 1, 2)), table.attrs["cautions"]]
    printout.add(parts, {"bacon": table.to_dict("records")}, frame)


def add_wild(printout: Printout, wild: WildBootstrap) -> None:
    record = _pick(wild, ("hypothesis", "statistic", "pvalue", "pvalue_error", "ci", "se", "level", "cautions"))
    record |= _pick(wild, ("reps", "enumerated", "failed", "seed", "method"))
    ends = dict(zip(("lower", "upper"), wild.ci or (), strict=False))
    printout.add(
        document_of(wild),
        {"wild": [record]},
        _row(f"wild: {wild.hypothesis}", wild.cautions, statistic=wild.statistic, pvalue=wild.pvalue, **ends),
    )


def add_worst_case(printout: Printout, found: WorstCase) -> None:
    figures = _pick(found, ("statistic", "pvalue", "critical_value", "variance_ratio", "breakdown_ratio"))
    record = _pick(found, ("term", "null", "level", "ci", "cautions")) | figures
    row = _row(f"worst case: {found.term}", found.cautions, **figures, lower=found.ci[0], upper=found.ci[1])
    printout.add(document_of(found), {"worst_case": [record]}, row)


def add_randomization(printout: Printout, found: RandomizationTest) -> None:
    figures = _pick(found, ("statistic", "pvalue"))
    record = (
        _pick(found, ("term", "null", "level", "ci", "reps", "enumerated", "seed", "method", "premise", "cautions"))
        | figures
    )
    ends = dict(zip(("lower", "upper"), found.ci or (), strict=False))
    row = _row(f"randomization: {found.term}", found.cautions, **figures, **ends)
    printout.add(document_of(found), {"randomization": [record]}, row)


def add_multiple_tests(printout: Printout, found: MultipleTests) -> None:
    rows = found.tidy().reset_index()
    record = _pick(found, ("method", "reps", "seed", "premise", "cautions")) | {"tests": rows.to_dict("records")}
    named = rows.set_axis([f"multiple tests: {one.model} {one.term}" for one in rows.itertuples()])
    frame = named[["coef", "pvalue", "adjusted"]]
    frame = frame.assign(cautions=" ".join(found.cautions)) if found.cautions else frame
    printout.add(document_of(found), {"multiple_tests": record}, frame)


def add_instruments(printout: Printout, found: Instruments[Fit], level: float) -> None:
    figures = _pick(found, ("effective_f", "effective_f_critical", "kleibergen_paap_f"))
    by_term = _pick(found, ("first_stage_f", "conditional_f"))
    tests = _pick(found, ("overidentification", "endogeneity"))
    stages = {"first_stage": {term: fit.tidy(level) for term, fit in found.first_stage.items()}}
    record = figures | by_term | tests | stages
    rows = [_row(f"{name}: {term}", statistic=f) for name, series in by_term.items() for term, f in series.items()]
    rows += [_row(name, statistic=value) for name, value in figures.items() if value is not None]
    rows += [_row(name, t.cautions, statistic=t.statistic, pvalue=t.pvalue) for name, t in tests.items() if t]
    parts = [part for fit in found.first_stage.values() for part in estimates_document(fit, level)[:2]]
    record["reduced_form"] = found.reduced_form.tidy(level)
    printout.add([*parts, *document_of(found)], {"instruments": record}, pd.concat(rows))


def add_anderson_rubin(printout: Printout, found: AndersonRubin) -> None:
    figures = _pick(found, ("statistic", "pvalue"))
    record = _pick(found, ("null", "df", "intervals", "level", "cautions")) | figures
    pieces = [{"lower": low, "upper": high} for low, high in found.intervals or ()] or [{}]
    rows = pd.concat([_row("Anderson-Rubin", found.cautions, **figures, **ends) for ends in pieces])
    printout.add(document_of(found), {"anderson_rubin": record}, rows)


def add_shift_share(printout: Printout, found: ShiftShare) -> None:
    figures, imposed = _pick(found, ("se", "pvalue")), found.null_imposed
    record = _pick(found, ("term", "estimate", "ci", "level", "method", "effective_shocks", "cautions")) | figures
    record["null_imposed"] = _pick(imposed, ("statistic", "pvalue", "intervals", "cautions"))
    rows = [
        _row(
            f"shift-share: {found.term}",
            found.cautions,
            coef=found.estimate,
            **figures,
            lower=found.ci[0],
            upper=found.ci[1],
        )
    ]
    for low, high in imposed.intervals:
        rows.append(_row(f"null imposed: {found.term}", imposed.cautions, pvalue=imposed.pvalue, lower=low, upper=high))
    printout.add(document_of(found), {"shift_share": record}, pd.concat(rows))


def add_cluster_test(printout: Printout, found: ClusterTest) -> None:
    figures = _pick(found, ("statistic", "pvalue"))
    record = _pick(found, ("term", "coarser", "cautions")) | figures
    printout.add(
        document_of(found),
        {"cluster_tests": [record]},
        _row(f"cluster test: {found.coarser}", found.cautions, **figures),
    )


def add_resampled(printout: Printout, result: Bootstrap | Jackknife, level: float, method: str | None = None) -> None:
    record = _pick(result, ("reps", "failed")) | {"level": level}
    if isinstance(result, Bootstrap):
        key, tidy = "bootstrap", result.tidy(method or "percentile", level)
        record |= {"seed": result.seed, "method": method}
    else:
        key, tidy = "jackknife", result.tidy(level)
    cautions, tidy = tidy.attrs["cautions"], tidy.rename(columns={"estimate": "coef"})
    rows = tidy.rename(index=lambda term: f"{key}: {term}")
    printout.add(
        resampling_document(result, level, method),
        {key: record | dict(tidy.items()) | {"cautions": cautions}},
        rows.assign(cautions=" ".join(cautions)) if cautions else rows,
    )


def add_conventions(printout: Printout, term: str, frame: pd.DataFrame) -> None:
    rows = (
        frame[["se", "df", "p"]].set_axis(["se", "dof", "pvalue"], axis=1).rename(index=lambda name: f"{name}: {term}")
    )
    printout.add(
        [f"What other commands would print for {term}", *conventions_document(frame)], {"conventions": frame.T}, rows
    )


def add_diagnosis(printout: Printout, found: Diagnosis) -> None:
    figures = _pick(found, ("q", "q_star", "se_bias", "n_clusters", "effective_clusters", "treated_clusters"))
    record = _pick(found, ("term", "singleton_rounds", "cluster", "clusters", "limits", "cautions")) | figures
    printout.add(document_of(found), {"diagnosis": record}, _row(f"diagnosis: {found.term}", **figures))


def of_audit(audit: Audit, in_detail: bool) -> Printout:
    tables = {name: getattr(audit, name).T for name in ("table", "size", "size_error", "power")}
    record = {
        "term": audit.term,
        **_pick(audit, ("recommended", "reason", "premise", "reps", "notes", "cautions", "coarser", "variance_ratio")),
        **tables,
        "placebo": audit.placebo,
    }
    rates = [audit.size.add_prefix("size_"), audit.size_error.add_prefix("size_error_"), audit.placebo]
    frame = pd.concat([audit.table, *rates], axis=1).assign(recommended=audit.table.index == audit.recommended)
    frame = frame.assign(cautions=" ".join(audit.cautions)) if audit.cautions else frame
    return Printout(list(audit_details(audit) if in_detail else document_of(audit)), record, [frame])
