"""Hansen's jackknife beside CR2, and errors over time and space beside fereg's. All times include the fit."""

from functools import partial

import fereg
import numpy as np
from measure import MILLION, Table, against, in_turn, panel, peak_of, run_parts, tidied

import panelwise as pw


def hansen() -> None:
    table = Table("Hansen's, 1M rows", "seconds", "times CR2")
    for name in ("states", "twoway", "listed"):
        data, formula, cluster = panel(name)
        fit = partial(tidied, pw, formula, data, cluster=cluster)
        ours, cr2 = in_turn(partial(fit, vcov="hansen"), partial(fit, vcov="CR2"), repeats=4)
        table.row(name, ours, against(ours / cr2, 1.5))


def over_time() -> None:
    table = Table("lag 3, 1M rows", "panelwise, s", "fereg, s", "ours / fereg")
    for name, unit, time in (("twoway", "worker", "year"), ("matched", "worker", "year"), ("listed", "firm", "month")):
        data, formula, _ = panel(name)
        for kind in (pw.NeweyWest(3), pw.DriscollKraay(3)):
            ids = {"panel_id": unit, "time_id": time, "lag": 3}
            ours, theirs = in_turn(
                partial(tidied, pw, formula, data, vcov=kind, panel=(unit, time)),
                partial(tidied, fereg, formula, data, vcov=kind.name, vcov_kwargs=ids),
            )
            table.row(f"{kind.name}, {name}", ours, theirs, against(ours / theirs, 1))


def over_space() -> None:
    table = Table("Conley, 1M rows", "panelwise, s", "fereg, s", "ours / fereg")
    rng = np.random.default_rng(0)
    data, formula, _ = panel("twoway")
    for places, cutoff in ((3_000, 100), (200_000, 56)):  # the latter have about 200 neighbours each
        place = np.arange(len(data)) * places // len(data)
        placed = data.assign(lat=rng.uniform(28, 48, places)[place], lon=rng.uniform(-120, -70, places)[place])
        options = {"lat": "lat", "lon": "lon", "cutoff": cutoff, "distance": "spherical"}
        ours, theirs = in_turn(
            partial(tidied, pw, formula, placed, vcov=pw.Conley("lat", "lon", cutoff)),
            partial(tidied, fereg, formula, placed, vcov="conley", vcov_kwargs=options),
            repeats=4,
        )
        table.row(f"{places:,} places", ours, theirs, against(ours / theirs, 1))


def space_memory() -> None:
    """Five rows a place and about 200 neighbours each, at every size."""
    table, rng = Table("Conley, rows", "peak MB", "bytes a row"), np.random.default_rng(0)
    for rows in (250_000, 1_000_000, 4_000_000):
        data, formula, _ = panel("twoway", rows)
        lat, lon = (np.repeat(rng.uniform(*ends, rows // 5), 5) for ends in ((28, 48), (-120, -70)))
        errors = pw.Conley("lat", "lon", 56 * (MILLION / rows) ** 0.5)
        peak = peak_of(partial(tidied, pw, formula, data.assign(lat=lat, lon=lon), vcov=errors))
        table.row(f"{rows:,}", peak, 1e6 * peak / rows)


if __name__ == "__main__":
    run_parts(hansen, over_time, over_space, space_memory)
