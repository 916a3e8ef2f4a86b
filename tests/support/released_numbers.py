"""Numbers from every family of results. As a script, it stores those of the panelwise that is installed."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from panels import messy_panel, policy

import panelwise as pw

STORED = Path(__file__).resolve().parents[1] / "end_to_end/released_numbers.json"


def workers(formula="y ~ x + z | worker + year", **options):
    data = messy_panel(rows=400).eval("lat = firm / 2\nlon = worker / 20\nv = x + z / 3 + w")
    return pw.feols(formula, data, **options)


def states(dates=(3, 3, 4, 4, 5, 6, 6), count=18):
    data = policy(count, 0, periods=8, per_cell=2, seed=3).sample(frac=0.9, random_state=0)
    data["d"] = 1.0 * (data.year >= data.state.map(dict(enumerate(dates))))
    return data.assign(x=np.sin(data.index), w=1 + data.state % 4, region=data.state % 2, row=data.index % 3 == 0)


def policy_fit(**options):
    return pw.feols("y ~ d + x | state + year", states(), **({"cluster": "state"} | options))


def time_series(vcov):
    data = policy(12, 6, periods=30).assign(x=lambda frame: np.sin(frame.index))
    return pw.feols("y ~ d + x | state", data, vcov=vcov, panel=("state", "year")).tidy()


def staggered(method, vcov="hansen"):
    options = {"treated": "d", "panel": ("state", "year"), "weights": "w", "method": method, "vcov": vcov}
    return pw.staggered("y ~ x", states(), **options)


def aggregations(method, vcov):
    did = staggered(method, vcov)
    events = did.by("event", (-2, 3))
    joint = events.test(["event::0", "event::1"])
    return [did.tidy(), events.tidy(), did.by("cohort").coef(), did.by("period").se(), joint.statistic, joint.pvalue]


def of_test(test):
    return [test.statistic, test.pvalue, *(getattr(test, "ci", None) or ())]


def of_audit(audit, power=True):
    return [audit.table.fillna(0).round(4), audit.size.round(4), audit.power if power else [], audit.placebo]


def gmm(**options):
    found = pw.singleton_gmm("sales ~ labour + capital | firm", pw.studies.firm_survey(80, 200), **options)
    return [found.tidy(), found.bias(), of_test(found.j_test), of_test(found.test("labour = capital"))]


CASES = {
    **{
        vcov: partial(lambda vcov: workers(vcov=vcov, cluster="firm", weights="w").tidy(), vcov)
        for vcov in ("iid", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3", "hansen", "moulton")
    },
    "two-way": lambda: [workers(cluster=["firm", "year"], vcov=vcov).tidy() for vcov in ("CR1", "CR3")],
    "HAC": lambda: [time_series("NW"), time_series("DK"), workers(vcov=pw.Conley("lat", "lon", 80)).tidy()],
    "joint": lambda: [of_test(workers(cluster="firm", vcov=vcov).test("x = 1, z = 0")) for vcov in ("CR1", "CR2")],
    "instruments": lambda: [
        (fit := workers("y ~ z | worker | x ~ v", cluster="firm")).tidy(),
        fit.anderson_rubin().intervals,
        fit.instruments().effective_f,
        of_test(fit.wild_bootstrap("x", reps=99, seed=1)),
    ],
    "bootstraps": lambda: [
        of_test(policy_fit().wild_bootstrap("d", reps=499, seed=1)),
        policy_fit().bootstrap(reps=99, seed=1).tidy(),
        policy_fit().jackknife().tidy(),
    ],
    "worst case": lambda: np.round(of_test(policy_fit().worst_case("d", variance_ratio=4)), 4),
    "level": lambda: of_test(workers(cluster="worker").cluster_test("x", "region")),
    "randomization": lambda: [
        of_test(policy_fit(weights="w").randomization_test("d", strata="region", reps=499, seed=1)),
        of_test(pw.feols("y ~ row + x", states()).randomization_test("row", reps=499, seed=1)),
    ],
    "multiple": lambda: [
        pw.multiple_tests(policy_fit(), ["d", "x"], method=method, reps=499, seed=1).tidy().adjusted
        for method in ("romano-wolf", "holm", "bh")
    ],
    # The release's draws for this power changed with the order of the rows, so they are no standard.
    "audit": lambda: of_audit(policy_fit(weights="w").audit("d", reps=200, coarser=[]), power=False),
    "two-way audit": lambda: of_audit(policy_fit(cluster=["state", "year"]).audit("d", reps=400, coarser=[])),
    **{
        f"{method}, {vcov}": partial(aggregations, method, vcov)
        for method in ("imputation", "group-time")
        for vcov in ("hansen", "CR3", "analytic")
    },
    **{
        f"{method}, further": partial(
            lambda method: [
                of_test((did := staggered(method)).randomization_test(reps=49, seed=1)),
                of_test(did.by("event", (-2, 3)).pretrends()),
                did.audit(coarser=[]).size.loc[["analytic", "CR3", "Hansen"]],
            ],
            method,
        )
        for method in ("imputation", "group-time")
    },
    "gmm": lambda: [gmm(), gmm(vcov="jackknife")],
}


def flattened(found):
    if isinstance(found, list):
        return [number for part in found for number in flattened(part)]
    return np.asarray(found, float).ravel().tolist()


def numbers(case):
    return flattened(CASES[case]())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = (f" {json.dumps(case)}: {json.dumps([float(f'{x:.9g}') for x in numbers(case)])}" for case in CASES)
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
