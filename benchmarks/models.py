"""Varying slopes, several outcomes, lags and instruments, beside the plain fit and fereg. All at 1M rows."""

from functools import partial

import fereg
import numpy as np
from measure import Table, against, in_turn, panel, run_parts, tidied
from panels import DESIGNS

import panelwise as pw


def slopes() -> None:
    table = Table("a slope on the largest effect", "seconds", "times the fit without", "ours / fereg")
    for name, effect, time in (
        ("twoway", "worker", "year"),
        ("dense", "worker", "year"),
        ("matched", "worker", "year"),
        ("states", "county", "year"),
        ("listed", "firm", "month"),
    ):
        data, formula, cluster = panel(name)
        data, sloped = data.assign(t=1.0 * data[time]), formula.replace(effect, f"{effect}[t]")
        plain, ours, theirs = in_turn(
            *(
                partial(tidied, package, text, data, vcov={"CRV1": cluster})
                for package, text in [(pw, formula), (pw, sloped), (fereg, sloped)]
            ),
            repeats=2 if name == "matched" else 7,
        )
        table.row(name, ours, against(ours / plain, 2), against(ours / theirs, 1))


def outcomes() -> None:
    table, rng = Table("ten outcomes", "seconds", "times one"), np.random.default_rng(0)
    for name in DESIGNS:
        data, formula, cluster = panel(name)
        more = {f"y{j}": data.y + rng.standard_normal(len(data)) for j in range(9)}
        fit = partial(tidied, pw, data=data.assign(**more), cluster=cluster)
        one, ten = in_turn(partial(fit, formula), partial(fit, " + ".join([*more, formula])))
        table.row(name, ten, against(ten / one, 4))


def lags() -> None:
    table = Table("a lag", "seconds", "added, in fits")
    for name, ids in (("twoway", ("worker", "year")), ("matched", ("worker", "year")), ("listed", ("firm", "month"))):
        data, formula, cluster = panel(name)
        fit = partial(tidied, pw, data=data, cluster=cluster, panel=ids)
        plain, lagged = in_turn(partial(fit, formula), partial(fit, formula.replace("x1", "l(x1, 1)")))
        table.row(name, lagged, against(lagged / plain - 1, 1))


def instrumented(name: str) -> tuple:
    data, formula, cluster = panel(name)
    z1, z2, noise = np.random.default_rng(1).standard_normal((3, len(data)))
    data = data.assign(z1=z1, z2=z2, d=0.3 * (z1 + z2) + 0.3 * data.y + noise)
    return data, f"{formula} | d ~ z1 + z2", cluster


def instruments() -> None:
    table = Table("two stages, with all diagnostics", "panelwise, s", "fereg, s", "ours / fereg")
    for name in DESIGNS:
        data, formula, cluster = instrumented(name)
        fit = partial(tidied, pw, formula, data, cluster=cluster)
        peer = partial(tidied, fereg, formula, data, vcov={"CRV1": cluster})
        ours, theirs = in_turn(lambda fit=fit: fit().instruments(), peer)
        table.row(name, ours, theirs, against(ours / theirs, 1))
    data, formula, cluster = instrumented("states")
    fit, table = (
        partial(tidied, pw, formula, data, cluster=cluster),
        Table("two stages, states", "seconds", "times the fit"),
    )
    calls = partial(fit, vcov="CR2"), partial(fit, vcov="CR3"), lambda: fit().wild_bootstrap("d", seed=0)
    plain, *times = in_turn(fit, *calls)
    for label, seconds, target in zip(
        ("CR2", "CR3", "9,999 wild draws and the interval"), times, (3, 3, 10), strict=True
    ):
        table.row(label, seconds, against(seconds / plain, target))


if __name__ == "__main__":
    run_parts(slopes, outcomes, lags, instruments)
