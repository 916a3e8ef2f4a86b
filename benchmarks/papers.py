"""The designs of papers beside fereg, and small-sample inference where a large effect is not nested. All at 1M rows."""

from functools import partial

import fereg
from measure import MILLION, Table, against, best_time, in_turn, panel, peak_memory, run_parts, tidied

import panelwise as pw

TARGETS = {"pupils": 1, "managers": 1, "events": 0.6, "trade": 0.8, "gaps": 0.7, "holes": 0.7, "listed": 1}


def fits() -> None:
    table = Table("1M rows", "panelwise, s", "fereg, s", "ours / fereg")
    for name, target in TARGETS.items():
        data, formula, cluster = panel(name)
        calls = (partial(tidied, package, formula, data, vcov={"CRV1": cluster}) for package in (pw, fereg))
        ours, theirs = in_turn(*calls, repeats=1 if name == "managers" else 7)
        table.row(name, ours, theirs, against(ours / theirs, target))


def listed() -> None:
    data, formula, cluster = panel("listed")
    fit, table = (
        partial(tidied, pw, formula, data, cluster=cluster),
        Table("listed, by firm", "seconds", "times the fit"),
    )
    plain, _ = best_time(fit, 9)
    for label, call, target in [
        ("CR2", partial(fit, vcov="CR2"), 30),
        ("CR3", partial(fit, vcov="CR3"), 20),
        ("9,999 wild draws and the interval", lambda: fit().wild_bootstrap("x1", seed=0), 40),
        ("audit", lambda: fit().audit("x1"), 200),
    ]:
        seconds, _ = best_time(call, 2)
        table.row(label, seconds, against(seconds / plain, target))


def trade() -> None:
    data, formula, cluster = panel("trade")
    fit = partial(tidied, pw, formula, data, cluster=cluster)
    (plain, _), (seconds, _) = best_time(lambda: fit().tidy()), best_time(partial(fit, vcov="CR3"), 1)
    memory = peak_memory("trade", MILLION, {"vcov": "CR3"})
    Table("trade, by pair", "seconds", "times the fit", "peak MB").row(
        "CR3", seconds, against(seconds / plain, 60), memory
    )


if __name__ == "__main__":
    run_parts(fits, listed, trade)
