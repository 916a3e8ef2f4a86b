"""Small-sample corrections, bootstraps, GMM and the audit, each against the plain fit. All times include the fit."""

from functools import partial

import fereg
import pyfixest
from measure import MILLION, Table, against, best_time, in_turn, panel, peak_memory, run_parts, tidied
from panels import REGRESSORS

import panelwise as pw


def fitter(name: str, rows: int = MILLION) -> partial:
    data, formula, cluster = panel(name, rows)
    return partial(tidied, pw, formula, data, cluster=cluster)


def cluster_corrections() -> None:
    table = Table("1M rows", "seconds", "times the CR1 fit", "memory / the fit's")
    for name, target in (("states", 3), ("twoway", 5)):
        fit, memory = fitter(name), peak_memory(name, MILLION, {})
        plain, *corrected = in_turn(fit, partial(fit, vcov="CR2"), partial(fit, vcov="CR3"))
        for kind, seconds in zip(("CR2", "CR3"), corrected, strict=True):
            ratio = peak_memory(name, MILLION, {"vcov": kind}) / memory
            table.row(f"{name}, {kind}", seconds, against(seconds / plain, target), against(ratio, 2))


def leverage() -> None:
    table = Table("HC3, 1M rows", "panelwise, s", "fereg, s", "ours / fereg", "exact")
    for name in ("states", "twoway", "dense", "matched"):
        fit = fitter(name)
        ours, result = best_time(partial(fit, vcov="HC3"), 3)
        peer = ["-", "-"]
        if name != "matched":
            theirs, _ = best_time(partial(tidied, fereg, *fit.args[1:], vcov="HC3"), 3)
            peer = [theirs, against(ours / theirs, 1)]
        table.row(name, ours, *peer, "no" if result.approximation else "yes")


def not_nested() -> None:
    table = Table("matched", "CR2 with df, s", "CR3, s")
    for rows in (100_000, MILLION, 2 * MILLION, 10 * MILLION):
        fit = fitter("matched", rows)

        def attempt(result: pw.Fit, kind: str) -> bool:
            try:
                return bool(result.with_vcov(kind))
            except pw.PanelwiseError:
                return False

        timings = [best_time(partial(attempt, fit(), kind), 1) for kind in ("CR2", "CR3")]
        table.row(f"{rows:,} rows, after the fit", *(s if done else f"refused in {s:.3f}" for s, done in timings))


def bootstraps() -> None:
    fit, table = fitter("states"), Table("states", "seconds", "times the fit")
    plain, wild, pairs = in_turn(fit, lambda: fit().wild_bootstrap("treated", seed=0), lambda: fit().bootstrap(seed=0))
    table.row("1M rows: 9,999 wild draws and the interval", wild, against(wild / plain, 2))
    table.row("1M rows: 999 cluster-pairs draws", pairs, against(pairs / plain, 20))
    small = fitter("states", 100_000)
    ours, result = best_time(lambda: small().wild_bootstrap("treated", seed=0))
    peer = partial(pyfixest.feols, *small.args[1:], vcov={"CRV1": "state"})
    theirs, answer = best_time(lambda: peer().wildboottest(param="treated", reps=9999, seed=0), 1)
    table.row(f"100,000 rows: wild, p = {result.pvalue:.3f}", ours, "")
    table.row(f"the same in pyfixest, without an interval, p = {float(answer['Pr(>|t|)']):.3f}", theirs, "")


def bootstrap_memory() -> None:
    table = Table("peak MB, fit included", "few draws", "ten times as many")
    for label, name, rows, options, method, arguments, few in [
        ("wild, states, 1M rows", "states", MILLION, {}, "wild_bootstrap", {"hypothesis": "x1"}, 999),
        ("wild, twoway, 1M rows", "twoway", MILLION, {}, "wild_bootstrap", {"hypothesis": "x1"}, 999),
        (
            "wild by row, 100,000 rows",
            "states",
            100_000,
            {"cluster": None},
            "wild_bootstrap",
            {"hypothesis": "x1"},
            999,
        ),
        ("pairs, twoway, 1M rows", "twoway", MILLION, {}, "bootstrap", {}, 20),
    ]:
        table.row(
            label, *(peak_memory(name, rows, options, method, reps=reps, **arguments) for reps in (few, 10 * few))
        )


def gmm() -> None:
    table, formula = Table("GMM", "seconds", "times the one-effect fit"), f"y ~ {REGRESSORS} | worker"
    for name in ("twoway", "matched"):
        data, *_ = panel(name)
        plain, ours = in_turn(
            partial(tidied, pw, formula, data, cluster="worker"), partial(pw.singleton_gmm, formula, data)
        )
        table.row(f"1M rows of {name}", ours, against(ours / plain, 4))
    table.row("the whole study", against(best_time(pw.studies.singleton_gmm, 1)[0], 300), "")


def audit() -> None:
    table = Table("audit, 1M rows", "seconds", "times the fit")
    for name, term in (("states", "treated"), ("twoway", "x1")):
        fit = fitter(name)
        plain, seconds = in_turn(fit, lambda fit=fit, term=term: fit().audit(term), repeats=4)
        table.row(name, seconds, against(seconds / plain, 30))


if __name__ == "__main__":
    run_parts(cluster_corrections, leverage, not_nested, bootstraps, bootstrap_memory, gmm, audit)
