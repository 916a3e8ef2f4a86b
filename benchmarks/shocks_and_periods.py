"""Shift-share standard errors and Fama-MacBeth: their speed, and the size of their tests.

Usage: shocks_and_periods.py [speed] [shocks] [periods]
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import scipy
from measure import MILLION, Table, against, best_time, in_turn, run_parts

import panelwise as pw


def returns(rng: np.random.Generator, units: int, count: int, lasting: float = 0, rho: float = 0) -> pd.DataFrame:
    """`lasting` is the unit's part of the variance of both x and the disturbance; the slopes are an AR(1) of `rho`."""
    unit, t = np.divmod(np.arange(units * count), count)
    x, u = lasting**0.5 * rng.standard_normal((2, units))[:, unit] + (1 - lasting) ** 0.5 * rng.standard_normal(
        (2, len(t))
    )
    slopes = scipy.signal.lfilter([1], [1, -rho], rng.standard_normal(count + 20))[20:] / units**0.5
    return pd.DataFrame({"unit": unit, "t": t, "x": x, "y": slopes[t] * x + u})


def speed() -> None:
    import linearmodels

    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(1_000, 0.1), 10_000)
    data = pd.DataFrame({"z": shares @ rng.standard_normal(1_000), "y": rng.standard_normal(10_000)})
    seconds = best_time(lambda: pw.feols("y ~ z", data).shift_share("z", shares), 3)[0]
    print("Shift-share, 10,000 regions by 1,000 sectors, in seconds:", against(seconds, 2))
    for units in (2_000, 20_000):
        data = returns(rng, units, MILLION // units).assign(
            x2=rng.standard_normal(MILLION), x3=rng.standard_normal(MILLION)
        )
        indexed, formula = data.set_index(["unit", "t"]), "y ~ 1 + x + x2 + x3"
        ours, theirs = in_turn(
            lambda data=data, formula=formula: pw.fama_macbeth(formula, data, panel=("unit", "t")).tidy(),
            lambda indexed=indexed, formula=formula: (
                linearmodels.FamaMacBeth.from_formula(formula, indexed).fit().pvalues
            ),
            repeats=3,
        )
        print(f"Fama-MacBeth, {units:,} units: {ours:.2f} s, over linearmodels'", against(ours / theirs, 0.2))


def shocks(reps: int = 2_000) -> None:
    """Placebo shocks on 400 regions, whose disturbances have a part of the same shift-share form."""
    table = Table("sectors", "effective shocks", "clustered by nothing", "AKM", "from the shocks", "null imposed")
    for sectors, spread in itertools.product((12, 25, 50, 100, 200), (0, 0.8)):
        rng = np.random.default_rng(sectors)
        sizes = np.exp(spread * scipy.stats.norm.ppf((np.arange(sectors) + 0.5) / sectors))
        shares, found = rng.dirichlet(5 * sizes / sizes.sum(), 400), []
        for _ in range(reps):
            g, other = rng.standard_normal((2, sectors))
            data = pd.DataFrame({"z": shares @ g, "y": shares @ other + 0.3 * rng.standard_normal(400)})
            fit = pw.feols("y ~ z", data, vcov="HC1")
            akm, bhj = fit.shift_share("z", shares), fit.shift_share("z", shares, shocks=g)
            found.append([fit.pvalue().z, akm.pvalue, bhj.pvalue, akm.null_imposed.pvalue])
        table.row(sectors, akm.effective_shocks, *100 * np.mean(np.less(found, 0.05), axis=0))


def periods(reps: int = 400) -> None:
    table, rng = (
        Table("periods", "lasting", "slopes' AR(1)", "lag", "rejected", "without a caution", "cautioned"),
        np.random.default_rng(0),
    )
    cases = [
        (10, 0, 0, 0),
        (60, 0, 0, 0),
        (60, 0, 0, 3),
        (10, 0.5, 0, 0),
        (10, 0.5, 0, 3),
        (60, 0.2, 0, 3),
        (60, 0, 0.8, 0),
    ]
    for count, lasting, rho, lag in cases:
        fits = (
            pw.fama_macbeth("y ~ x", returns(rng, 200, count, lasting, rho), panel=("unit", "t"), lag=lag)
            for _ in range(reps)
        )
        rejects, warns = np.array([(fit.pvalue().x < 0.05, bool(fit.test("x = 0").cautions)) for fit in fits]).T
        table.row(count, lasting, rho, lag, *100 * np.mean([rejects, rejects & ~warns, warns], axis=1))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pw.PanelwiseWarning)
    run_parts(speed, shocks, periods)
