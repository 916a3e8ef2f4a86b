"""How often do errors for time and place reject a true null without a caution, and caution where they hold?

Each design has a regressor and an outcome with the same dependence. The remedy is a few large blocks as clusters, under
Hansen's jackknife. Usage: dependence.py [replications]
"""

import sys
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from measure import Table, against

import panelwise as pw

Draw = Callable[[np.random.Generator], np.ndarray]
Design = tuple[str, pd.DataFrame, Draw, str, dict]


def series(rng: np.random.Generator, count: int, periods: int, rho: float) -> np.ndarray:
    values = rng.standard_normal((count, periods))
    for t in range(1, periods):
        values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
    return values


def over_time() -> Iterator[Design]:
    cases = [("DK", 20, periods, rho, 0.0) for periods in (30, 60, 200) for rho in (0, 0.5, 0.7, 0.9)]
    cases += [
        ("NW", units, periods, rho, 0.0)
        for units, periods in ((1, 100), (3, 60), (50, 10), (30, 60))
        for rho in (0, 0.5, 0.7, 0.9)
    ]
    cases += [("DK", 20, 200, 0.97, 1.3), ("NW", 1, 300, 0.98, 1.5), ("NW", 30, 60, 0.97, 1.5)]
    for kind, units, periods, rho, noise in cases:
        unit, year = np.divmod(np.arange(units * periods), periods)
        data = pd.DataFrame(
            {"unit": unit, "year": year, "block": unit if kind == "NW" and units > 5 else 6 * year // periods}
        )

        def draw(rng, kind=kind, units=units, periods=periods, rho=rho, noise=noise):
            def shocks(count):
                return series(rng, count, periods, rho) + noise * rng.standard_normal((count, periods))

            return (shocks(units) + (kind == "DK") * rng.standard_normal((units, 1)) * shocks(1)).ravel()

        name = f"{kind}, {units} units, {periods} periods, persistence {rho}{' under noise' if noise else ''}"
        yield name, data, draw, "y ~ x | unit", {"vcov": kind, "panel": ("unit", "year")}


def over_space() -> Iterator[Design]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lat": rng.uniform(30, 48, 800), "lon": rng.uniform(-120, -75, 800), "all": 0})
    data["block"] = 4 * (data.lat > 39) + pd.qcut(data.lon, 4, labels=False)
    a, b = np.radians(data[["lat", "lon"]].to_numpy().T)
    km = 6371 * np.arccos(
        (np.outer(np.sin(a), np.sin(a)) + np.outer(np.cos(a), np.cos(a)) * np.cos(b[:, None] - b)).clip(-1, 1)
    )
    for cutoff, reach, noise in [
        (100, 1, 0),
        (100, 50, 0),
        (100, 120, 0),
        (100, 300, 0),
        (100, 1000, 0),
        (100, 600, 1.5),
        (300, 1, 0),
        (300, 150, 0),
        (300, 400, 0),
        (300, 1000, 0),
        (700, 300, 0),
    ]:
        root = np.linalg.cholesky(np.exp(-km / reach) + (1e-6 + noise**2) * np.eye(len(km)))
        name = f"Conley, cutoff {cutoff} km, reach {reach} km{' under noise' if noise else ''}"
        yield (
            name,
            data,
            lambda rng, root=root: root @ rng.standard_normal(len(root)),
            "y ~ x | all",
            {"vcov": pw.Conley("lat", "lon", cutoff)},
        )


def main(reps: int = 400) -> None:
    table = Table("design", "rejects, %", "cautioned", "rejects without a caution", "the remedy rejects")
    rows = []
    for at, (name, data, draw, formula, options) in enumerate([*over_time(), *over_space()]):
        rng, found = np.random.default_rng(at), []
        for _ in range(reps):
            fit = pw.feols(formula, data.assign(x=draw(rng), y=draw(rng)), **options)
            rejects, is_cautioned = not fit.pvalue()["x"] > 0.05, bool(fit.cautions)
            remedy = fit.with_vcov("hansen", "block").pvalue()["x"] <= 0.05
            found.append([rejects, is_cautioned, rejects and not is_cautioned, remedy])
        rows.append(100 * np.mean(found, axis=0))
        table.row(name, *rows[-1])
    rejects, cautioned, silent, remedy = np.transpose(rows)
    table.row(
        "highest; cautions where it rejects under 6.5%",
        rejects.max(),
        against(cautioned[rejects < 6.5].max(), 10),
        against(silent.max(), 8),
        remedy.max(),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
