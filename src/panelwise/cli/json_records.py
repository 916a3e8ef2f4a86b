"""What each result adds to a command's printout. The JSON keys here are part of the public interface."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import sentences
from panelwise.cli.printing import Printout
from panelwise.report.conventions_text import conventions_document

_FIT_FIGURES = ("df_absorbed", "r2", "r2_adj", "r2_within", "rmse", "approximation")


def _pick(result: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _row(label: str, cautions: Sequence[str] = (), **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns | ({"cautions": " ".join(cautions)} if cautions else {}), [label])


def of_estimates(result: Any, level: float, tests: Sequence[str] | None, deltas: Sequence[str] | None) -> Printout:
    printout, tidy = Printout(), result.tidy(level)
    record = (
        _pick(result, ("formula", "nobs", "n_singletons", "n_clusters", "omitted", "cautions", "vcov_type"))
        | dict(tidy.items())
        | {"level": level}
    )
    if hasattr(result, "j_test"):
        gains = {"bias": result.bias(), "bias_se": result.bias_se(), "efficiency_gain": result.efficiency_gain()}
        record |= gains | {
            "j_test": asdict(result.j_test),
            "f_test": asdict(result.f_test),
            "fe": result.fe.tidy(level),
        }
        tidy = tidy.assign(**gains)
    else:
        record |= _pick(result, _FIT_FIGURES) | {"vcov_description": result._sampling.description}
    if result.cautions:
        tidy = tidy.assign(
            cautions=[" ".join(sentences(result._sampling.cautions_for(row[None]))) for row in np.eye(len(tidy))]
        )
    printout.add(result._document(level), record, tidy)
    for test in map(result.test, tests or ()):
        printout.add(
            [repr(test)],
            {"tests": [asdict(test)]},
            _row(f"test: {test.hypothesis}", test.cautions, statistic=test.statistic, pvalue=test.pvalue),
        )
    for delta in (result.delta(expression, level) for expression in deltas or ()):
        figures = {"coef": delta.estimate, "se": delta.se, "dof": delta.dof, "pvalue": delta.pvalue}
        printout.add(
            [repr(delta)],
            {"deltas": [asdict(delta)]},
            _row(f"delta: {delta.expression}", delta.cautions, **figures, lower=delta.ci[0], upper=delta.ci[1]),
        )
    return printout


def add_wild(printout: Printout, wild: Any) -> None:
    record = _pick(
        wild,
        (
            "hypothesis",
            "statistic",
            "pvalue",
            "ci",
            "level",
            "reps",
            "enumerated",
            "failed",
            "seed",
            "method",
            "se",
            "pvalue_error",
            "cautions",
        ),
    )
    ends = dict(zip(("lower", "upper"), wild.ci or (), strict=False))
    printout.add(
        wild._document(),
        {"wild": [record]},
        _row(f"wild: {wild.hypothesis}", wild.cautions, statistic=wild.statistic, pvalue=wild.pvalue, **ends),
    )


def add_worst_case(printout: Printout, found: Any) -> None:
    figures = _pick(found, ("statistic", "pvalue", "critical_value", "variance_ratio", "breakdown_ratio"))
    record = _pick(found, ("term", "null", "level", "ci", "cautions")) | figures
    row = _row(f"worst case: {found.term}", found.cautions, **figures, lower=found.ci[0], upper=found.ci[1])
    printout.add(found._document(), {"worst_case": [record]}, row)


def add_instruments(printout: Printout, found: Any, level: float) -> None:
    figures = _pick(found, ("effective_f", "effective_f_critical", "kleibergen_paap_f"))
    by_term = _pick(found, ("first_stage_f", "conditional_f"))
    tests = _pick(found, ("overidentification", "endogeneity"))
    stages = {"first_stage": {term: fit.tidy(level) for term, fit in found.first_stage.items()}}
    record = figures | by_term | {name: test and asdict(test) for name, test in tests.items()} | stages
    rows = [_row(f"{name}: {term}", statistic=f) for name, series in by_term.items() for term, f in series.items()]
    rows += [_row(name, statistic=value) for name, value in figures.items() if value is not None]
    rows += [_row(name, t.cautions, statistic=t.statistic, pvalue=t.pvalue) for name, t in tests.items() if t]
    parts = [part for fit in found.first_stage.values() for part in fit._document(level)[:2]]
    record["reduced_form"] = found.reduced_form.tidy(level)
    printout.add([*parts, *found._document()], {"instruments": record}, pd.concat(rows))


def add_anderson_rubin(printout: Printout, found: Any) -> None:
    figures = _pick(found, ("statistic", "pvalue"))
    record = _pick(found, ("null", "df", "intervals", "level", "cautions")) | figures
    pieces = [{"lower": low, "upper": high} for low, high in found.intervals or ()] or [{}]
    rows = pd.concat([_row("Anderson-Rubin", found.cautions, **figures, **ends) for ends in pieces])
    printout.add(found._document(), {"anderson_rubin": record}, rows)


def add_cluster_test(printout: Printout, found: Any) -> None:
    figures = _pick(found, ("statistic", "pvalue"))
    record = _pick(found, ("term", "coarser")) | figures
    printout.add(found._document(), {"cluster_tests": [record]}, _row(f"cluster test: {found.coarser}", **figures))


def add_resampled(printout: Printout, key: str, result: Any, **options: Any) -> None:
    tidy = result.tidy(**options).rename(columns={"estimate": "coef"})
    record = _pick(result, ("reps", "failed", "seed") if key == "bootstrap" else ("reps", "failed"))
    printout.add(
        result._document(**options),
        {key: record | options | dict(tidy.items())},
        tidy.rename(index=lambda term: f"{key}: {term}"),
    )


def add_conventions(printout: Printout, term: str, frame: pd.DataFrame) -> None:
    rows = (
        frame[["se", "df", "p"]].set_axis(["se", "dof", "pvalue"], axis=1).rename(index=lambda name: f"{name}: {term}")
    )
    printout.add(
        [f"What other commands would print for {term}", *conventions_document(frame)], {"conventions": frame.T}, rows
    )


def add_diagnosis(printout: Printout, found: Any) -> None:
    figures = _pick(found, ("q", "q_star", "se_bias", "n_clusters", "effective_clusters", "treated_clusters"))
    record = _pick(found, ("term", "singleton_rounds", "cluster", "clusters", "limits")) | figures
    printout.add(found._document(), {"diagnosis": record}, _row(f"diagnosis: {found.term}", **figures))


def of_audit(audit: Any) -> Printout:
    tables = {name: getattr(audit, name).T for name in ("table", "size", "size_error", "power")}
    record = {
        "term": audit.term,
        **_pick(audit, ("recommended", "reason", "reps", "notes", "cautions", "coarser", "variance_ratio")),
        **tables,
    }
    rates = [audit.size.add_prefix("size_"), audit.size_error.add_prefix("size_error_")]
    frame = pd.concat([audit.table, *rates], axis=1).assign(recommended=audit.table.index == audit.recommended)
    frame = frame.assign(cautions=" ".join(audit.cautions)) if audit.cautions else frame
    return Printout(list(audit._document()), record, [frame])
