"""Does the audit's recommendation keep its level under errors that the audit never simulates?

The rejection rates here come from dense matrices on explicit dummies, and share no code with the audit.
Usage: hard_designs.py [first seed of the random designs]
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measure import Table, against
from scipy import linalg

import panelwise as pw
from panelwise.inference.audit.methods import JOINT

REPS, PERIODS = 20_000, 6
POWERS = {"CR1": 0, "CR2": 0.5}
"""Of the leverage correction; the other methods rest on the jackknife, whose power is 1."""


def units_panel(units_by_state, treated, singletons=0.0, staggered=False, seed=0) -> pd.DataFrame:
    """Units over six years; `treated` lists the states that start a policy, or is None for a continuous regressor."""
    rng = np.random.default_rng(seed)
    state_of = np.repeat(np.arange(len(units_by_state)), units_by_state)
    unit, year = np.divmod(np.arange(len(state_of) * PERIODS), PERIODS)
    data = pd.DataFrame({"unit": unit, "year": year, "state": state_of[unit]})
    seen_once = (rng.random(len(state_of)) < singletons) & np.r_[False, np.diff(state_of) == 0]
    data = data[~seen_once[unit] | (year == rng.integers(0, PERIODS, len(state_of))[unit])]
    if treated is None:
        drift = rng.lognormal(0, 0.7, (len(units_by_state), PERIODS)).cumsum(axis=1)
        d = drift[data.state, data.year] + 0.3 * rng.standard_normal(len(data))
    else:
        d = 1.0 * (data.state.isin(treated) & (data.year >= (1 + data.state % 4 if staggered else 3)))
    return data.assign(d=d, y=rng.standard_normal(len(data)))


def skewed(states: int, units: int, steepness: float) -> np.ndarray:
    share = np.exp(steepness * np.arange(states) / states)
    return np.maximum((units * share / share.sum()).round().astype(int), 1)


DESIGNS = {
    "6 equal, 3 treated": units_panel([8] * 6, range(3)),
    "6 unequal, continuous": units_panel(skewed(6, 60, 2), None),
    "8 equal, 2 treated": units_panel([8] * 8, range(2)),
    "10 unequal, 5 treated": units_panel(skewed(10, 120, 3), range(0, 10, 2)),
    "12 equal, 2 treated": units_panel([6] * 12, range(2)),
    "12 equal, 3 treated": units_panel([6] * 12, range(3)),
    "12 unequal, 4 treated, 80% singletons": units_panel(skewed(12, 600, 2), range(1, 12, 3), 0.8),
    "15 unequal, continuous, 70% singletons": units_panel(skewed(15, 500, 3), None, 0.7),
    "20 equal, 4 staggered": units_panel([5] * 20, range(4), staggered=True),
    "20, one has half the rows, 10 treated": units_panel([76] + [4] * 19, range(0, 20, 2)),
    "25 unequal, 5 smallest treated": units_panel(skewed(25, 250, 3), range(5)),
    "25 unequal, 5 largest treated": units_panel(skewed(25, 250, 3), range(20, 25)),
    "30 unequal, continuous": units_panel(skewed(30, 250, 4), None),
    "50 equal, 2 treated": units_panel([3] * 50, range(2)),
    "50 equal, 3 treated": units_panel([3] * 50, range(3)),
    "7 unequal, 3 treated": units_panel(skewed(7, 90, 1.5), range(1, 7, 2)),
    "16 equal, 8 staggered, 90% singletons": units_panel([30] * 16, range(8), 0.9, staggered=True),
    "40 unequal, 4 treated": units_panel(skewed(40, 240, 2), range(5, 40, 10)),
    "50 unequal, 10 staggered": units_panel(skewed(50, 330, 4), range(0, 50, 5), staggered=True),
    "50 unequal, 6 treated, 60% singletons": units_panel(skewed(50, 600, 3), range(4, 50, 9), 0.6),
}


def random_design(seed: int) -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    states = int(rng.choice([6, 8, 10, 12, 16, 20, 30, 40, 50]))
    sizes = np.maximum(rng.lognormal(0, rng.choice([0, 0.5, 1, 1.5]), states), 0.2)
    sizes = np.maximum((sizes / sizes.sum() * 150).round().astype(int), 1)
    count = int(rng.integers(2, states // 2 + 2 if rng.random() < 0.5 else 6))
    treated = None if rng.random() < 0.2 else rng.choice(states, min(count, states - 2), replace=False)
    data = units_panel(sizes, treated, rng.choice([0, 0.5]), rng.random() < 0.3, seed)
    return f"{states} states, {'continuous' if treated is None else f'{len(treated)} treated'} (seed {seed})", data


def error_draws(data: pd.DataFrame, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    rows, states = len(data), data.state.max() + 1
    persistence = 0.8 ** np.abs(np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))

    def autoregressive(ids: pd.Series) -> np.ndarray:
        return (np.linalg.cholesky(persistence) @ rng.standard_normal((ids.max() + 1, PERIODS, REPS)))[ids, data.year]

    by_state = autoregressive(data.state)
    by_unit = autoregressive(data.unit)
    noise = rng.standard_normal((rows, REPS))
    heavy = rng.standard_t(4, (states, PERIODS, REPS))[data.state, data.year]
    exposure = data.groupby("state").d.transform("max").to_numpy()[:, None] / data.d.max()
    effects = rng.standard_normal((states, REPS))[data.state] * (data.d / data.d.max()).to_numpy()[:, None]
    yield "AR(1) state shocks", 0.5 * by_state + noise
    yield "AR(1) within units", by_unit
    yield "heavy tails, skewed", 0.3 * heavy + rng.exponential(1, (rows, REPS)) - 1
    yield "random variances", rng.lognormal(0, 0.5, (states, REPS))[data.state] * by_unit
    yield "twice as noisy where treated", (1 + exposure) * (0.3 * by_state + by_unit)
    yield "4 times as noisy where treated", (1 + 3 * exposure) * (0.3 * by_state + by_unit)
    yield "fixed random variances", rng.lognormal(0, 0.5, states)[data.state][:, None] * (0.3 * by_state + by_unit)
    yield "largest state twice as noisy", (1 + (data.state == data.state.mode()[0])).to_numpy()[:, None] * by_unit
    yield "the effect differs by state", effects + noise


def score_maps(data: pd.DataFrame) -> tuple[np.ndarray, dict[float, np.ndarray]]:
    """What takes the errors to the estimate and, for each power of the leverage correction, to the clusters' scores."""
    basis = linalg.orth(np.hstack([pd.get_dummies(data[name]) for name in ("unit", "year")]).astype(float))
    x = data.d.to_numpy() - basis @ (basis.T @ data.d.to_numpy())
    a, maker = x / (x @ x), np.eye(len(x)) - basis @ basis.T - np.outer(x, x) / (x @ x)
    maps = {0: [], 0.5: [], 1: []}
    for state in data.state.unique():
        rows = np.flatnonzero(data.state == state)
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        for power, scores in maps.items():
            weights = vectors @ ((values > 1e-9) * np.maximum(values, 1e-9) ** -power * (vectors.T @ a[rows]))
            scores.append(weights @ maker[rows])
    return a, {power: np.array(scores) for power, scores in maps.items()}


def trial(data: pd.DataFrame, seed: int) -> tuple[pw.Audit, pd.DataFrame, pd.DataFrame]:
    """The audit and, by method and kind of errors, the per cent rejected and the mean width over Hansen's."""
    fit = pw.feols("y ~ d | unit + year", data, cluster="state")
    used, audit = data[fit.sample], fit.audit("d", reps=10, coarser=[])
    a, maps = score_maps(used)
    margins = (audit.table.upper - audit.table.lower).filter(regex=r"^(CR\d|Hansen|worst case, \w+)$") / 2
    critical = {m: margin / np.linalg.norm(maps[POWERS.get(m, 1)] @ used.y) for m, margin in margins.items()}
    rates, widths = {}, {}
    for name, errors in error_draws(used, np.random.default_rng(seed)):
        spreads = {power: np.linalg.norm(scores @ errors, axis=0) for power, scores in maps.items()}
        drawn = pd.DataFrame({method: c * spreads[POWERS.get(method, 1)] for method, c in critical.items()})
        rates[name] = 100 * drawn.lt(np.abs(a @ errors), axis=0).mean()
        widths[name] = drawn.mean() / drawn.Hansen.mean()
    return audit, pd.DataFrame(rates), pd.DataFrame(widths)


def main(first_seed: int = 1000) -> None:
    designs = DESIGNS | dict(map(random_design, range(first_seed, first_seed + 30)))
    table = Table("clusters", "recommended", "it rejects, %", "width / Hansen's", "CR1", "CR2", "Hansen")
    rows = []
    for at, (name, data) in enumerate(designs.items()):
        audit, rates, widths = trial(data, at)
        # A test that must also pass the randomization test rejects no more often than it does alone, and is wider.
        chosen, highest = audit.recommended.removesuffix(JOINT), rates.max(axis=1)
        spans = audit.table.upper - audit.table.lower
        width = widths.loc[chosen].mean() * spans[audit.recommended] / spans[chosen]
        rows.append([highest[chosen], width, *highest[["CR1", "CR2", "Hansen"]]])
        table.row(name, audit.recommended, *rows[-1])
    worst, mean = np.max(rows, axis=0), np.mean(rows, axis=0)
    table.row("all: highest rate, mean width", "", against(worst[0], 6.5), against(mean[1], 1.2), *worst[2:])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
