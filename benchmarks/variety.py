"""Seeded designs of many shapes, each beside fereg: `python variety.py [first seed] [last seed]`."""

import sys
from functools import partial
from typing import Any, NamedTuple

import fereg
import numpy as np
import pandas as pd
from measure import Table, against, best_time, in_turn, tidied

import panelwise as pw

EFFECTS = [
    "",
    "unit",
    "year",
    "unit + year",
    "unit + year",
    "group + year",
    "unit + region^year",
    "unit + group^year",
    "unit + place",
    "unit + place + year",
    "unit + place + region^year",
    "unit + group + sector^year",
    "place^year + sector",
    "unit + place + sector + year",
    "unit^place + year + sector + region",
]


class Design(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict[str, Any]
    label: str


def _ids(rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
    """Units in groups in regions, seen for spells of years, in sectors and at places between which some move."""
    periods = int(rng.choice([3, 6, 12, 30, 120][: 3 + 2 * (rows > 10_000)]))
    spell = rng.integers(1, periods + 1, rows) if rng.random() < 0.7 else np.full(rows, periods)
    unit = np.repeat(np.arange(rows), spell)[:rows]
    year = np.arange(rows) - (np.cumsum(spell) - spell)[unit] + rng.integers(0, periods + 1 - spell)[unit]
    units, regions = unit[-1] + 1, int(rng.choice([10, 25, 50]))
    groups = max(units // int(rng.choice([10, 50, 300])), regions)
    places = max(rows // int(rng.choice([40, 200, 1000])), 8)
    group = (rng.random(units) ** rng.choice([1, 2]) * groups).astype(int)[unit]
    job = np.cumsum((np.diff(unit, prepend=-1) > 0) | (rng.random(rows) < rng.choice([0.05, 0.2, 1]))) - 1
    step = rng.choice([0.02, 1]) * rng.standard_normal(job[-1] + 1)[job]
    place = (((rng.random(units)[unit] + step) % 1) ** rng.choice([1, 2]) * places).astype(int)
    sector = rng.integers(0, rng.choice([8, 40]), job[-1] + 1)[job]
    return {"unit": unit, "year": year, "group": group, "region": group % regions, "place": place, "sector": sector}


def design(seed: int) -> Design:
    rng = np.random.default_rng(seed)
    rows, k = int(10 ** rng.uniform(3, 6)), int(rng.choice([1, 1, 2, 3, 5, 5, 10, 20, 50]))
    ids, effects, traits = _ids(rng, rows), str(rng.choice(EFFECTS)), []
    level = sum(rng.standard_normal(code.max() + 1)[code] for code in ids.values())
    x = {f"x{j}": rng.standard_normal(rows) + 0.3 * level for j in range(k)}
    data = pd.DataFrame(
        {"y": x["x0"] + level + rng.standard_normal(rows), **x, **ids, "size": rng.lognormal(size=rows)}
    )
    terms = list(x)
    options = {"vcov": {"CRV1": str(rng.choice(["unit", "unit", "group", "region", "unit + year"]))}}

    def has(trait: str, chance: float) -> bool:
        traits.extend([trait] * (found := bool(rng.random() < chance)))
        return found

    if has("text ids", 0.3):
        data = data.assign(**{name: name + data[name].astype(str) for name in ("unit", "group", "region")})
    elif has("sparse ids", 0.3):
        data = data.assign(unit=data.unit * 7919 + 10**9, year=data.year + 1990.0)
    if has("gaps", 0.4):
        data = data.assign(**{name: data[name].where(rng.random(rows) > 0.04) for name in ["y", *terms[:2]]})
    if has("weights", 0.3):
        options["weights"] = "size"
    if has("expressions", 0.3):
        terms += ["np.log(size)", "I(x0**2)", "x0:size"][: rng.integers(1, 4)]
    if has("dummies", 0.25):
        data["kind"] = rng.integers(0, rng.choice([3, 12]), rows)
        terms.append("C(kind)")
    if has("shuffled", 0.4):
        data = data.sample(frac=1, random_state=seed, ignore_index=True)
    label = f"{rows:,} rows, {k} regressors, {effects or 'no effects'}, by {options['vcov']['CRV1']}"
    return Design(
        data, f"y ~ {' + '.join(terms)}" + f" | {effects}" * bool(effects), options, ", ".join([label, *traits])
    )


def main(first: int = 0, last: int = 100) -> None:
    table, ratios = Table("seed", "design", "panelwise, ms", "fereg, ms", "ours / fereg"), []
    for seed in range(first, last):
        data, formula, options, label = design(seed)
        calls = [partial(tidied, package, formula, data, **options) for package in (pw, fereg)]
        try:
            (_, fit), (seconds, peer) = (best_time(call, 1) for call in calls)
        except ValueError as error:
            table.row(seed, f"{label}: {error}", "", "", "")
            continue
        assert np.isclose(fit.coef()["x0"], peer.coef()["x0"], rtol=1e-4), label
        ours, theirs = in_turn(*calls, repeats=int(np.clip(0.5 / seconds, 2, 9)))
        ratios.append(ours / theirs)
        table.row(seed, label, 1000 * ours, 1000 * theirs, ratios[-1])
    summary = Table("designs", "geometric mean", "best", "lower quartile", "median", "upper quartile", "worst")
    *spread, worst = map(float, np.quantile(ratios, [0, 0.25, 0.5, 0.75, 1]))
    summary.row(len(ratios), against(np.exp(np.mean(np.log(ratios))), 0.7), *spread, against(worst, 1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
