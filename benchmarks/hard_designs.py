"""Does the audit's recommendation keep its level under errors that the audit never simulates?

The rejection rates here come from dense matrices on explicit dummies, and share no code with the audit.
"""

import numpy as np
import pandas as pd
from measure import Table
from scipy import linalg, stats

import panelwise as pw

REPS, WILD_DRAWS, PERIODS = 10_000, 999, 6
METHODS = ("CR1", "CR2", "CR3", "wild")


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


def error_draws(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, np.ndarray]:
    rows, states = len(data), data.state.max() + 1
    persistence = 0.8 ** np.abs(np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))

    def autoregressive(ids: pd.Series) -> np.ndarray:
        return (np.linalg.cholesky(persistence) @ rng.standard_normal((ids.max() + 1, PERIODS, REPS)))[ids, data.year]

    heavy = rng.standard_t(4, (states, PERIODS, REPS))[data.state, data.year]
    exposure = data.groupby("state").d.transform("max").to_numpy()[:, None] / data.d.max()
    return {
        "AR(1) state shocks": 0.5 * autoregressive(data.state) + rng.standard_normal((rows, REPS)),
        "AR(1) within units": autoregressive(data.unit),
        "heavy tails, skewed": 0.3 * heavy + rng.exponential(1, (rows, REPS)) - 1,
        "noisier where treated": (1 + 0.7 * exposure) * (0.3 * autoregressive(data.state) + autoregressive(data.unit)),
        "random variances": rng.lognormal(0, 0.5, (states, REPS))[data.state] * autoregressive(data.unit),
    }


class Dense:
    def __init__(self, data: pd.DataFrame, fit: pw.Fit) -> None:
        basis = linalg.orth(np.hstack([pd.get_dummies(data[name]) for name in ("unit", "year")]).astype(float))
        x = data.d.to_numpy() - basis @ (basis.T @ data.d.to_numpy())
        self.a, self.maker = x / (x @ x), np.eye(len(x)) - basis @ basis.T - np.outer(x, x) / (x @ x)
        self.members = [np.flatnonzero(data.state == state) for state in data.state.unique()]
        factors = {
            "CR1": (fit.se() / fit.with_vcov("CR0").se()).item() ** 2,
            "CR2": 1,
            "CR3": 1 - 1 / len(self.members),
        }
        self.scores = {name: self._scores(power) for name, power in (("CR1", 0), ("CR2", 0.5), ("CR3", 1))}
        self.critical = {m: q * stats.t.isf(0.025, fit.with_vcov(m).dof().item()) ** 2 for m, q in factors.items()}

    def _scores(self, power: float) -> np.ndarray:
        scores = []
        for rows in self.members:
            values, vectors = np.linalg.eigh(self.maker[np.ix_(rows, rows)])
            weights = vectors @ ((values > 1e-9) * np.maximum(values, 1e-9) ** -power * (vectors.T @ self.a[rows]))
            scores.append(weights @ self.maker[rows])
        return np.array(scores)

    def rates(self, errors: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
        estimates, g = self.a @ errors, len(self.members)
        meats = {name: ((scores @ errors) ** 2).sum(axis=0) for name, scores in self.scores.items()}
        rates = {name: np.mean(estimates**2 > self.critical[name] * meat) for name, meat in meats.items()}
        restricted = self.maker @ errors + np.outer(self.a, estimates) / (self.a @ self.a)
        both = np.vstack([self.a, self.scores["CR1"]])
        by_cluster = np.stack([(both[:, rows] @ restricted[rows]).T for rows in self.members], axis=2)
        rejected = 0
        for span in np.array_split(np.arange(REPS), 200):
            bits = np.arange(2**g) >> np.arange(g)[:, None] & 1 if g <= 12 else rng.integers(0, 2, (g, WILD_DRAWS))
            squares = (by_cluster[span] @ (1.0 - 2 * bits)) ** 2
            beyond = squares[:, 0] / squares[:, 1:].sum(axis=1) >= (estimates**2 / meats["CR1"])[span, None] * (
                1 - 1e-9
            )
            rejected += (beyond.mean(axis=1) <= 0.05).sum()
        return rates | {"wild": rejected / REPS}


def main() -> None:
    table = Table("clusters", "recommended", "it rejects, %", *METHODS, "verdict")
    for at, (name, data) in enumerate(DESIGNS.items()):
        fit, rng = pw.feols("y ~ d | unit + year", data, cluster="state"), np.random.default_rng(at)
        used, audit = data[fit.sample], fit.audit("d")
        dense, chosen = Dense(used, fit), audit.recommended
        rates = 100 * pd.DataFrame([dense.rates(errors, rng) for errors in error_draws(used, rng).values()])
        ranges = {method: f"{rates[method].min():.1f} to {rates[method].max():.1f}" for method in METHODS}
        holds, both = (rates <= 7.5).all(), ((rates <= 7.5) & (rates >= 2)).all()
        met = holds[chosen] and (both[chosen] or not both.any()) if chosen else not holds.any()
        table.row(name, chosen or "none", ranges.get(chosen, "-"), *ranges.values(), "met" if met else "MISSED")


if __name__ == "__main__":
    main()
