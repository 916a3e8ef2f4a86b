"""Sensitivity to parallel trends, against R's HonestDiD, a general solver, and Hansen's tests of single contrasts."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import panelwise as pw
from panelwise.cli import main

CASES = json.loads((Path(__file__).parent / "sensitivity.json").read_text())
RESTRICTIONS = ["relative", "smoothness"]


def given(case):
    times = [*range(-case["pre"] - 1, -1), *range(len(case["l"]))]
    return pd.Series(case["beta"], times), {"vcov": np.array(case["V"]), "target": dict(enumerate(case["l"]))}


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_against_honestdid(case, restriction):
    beta, options = given(case)
    found = pw.sensitivity(beta, restriction=restriction, bounds=[one["bound"] for one in case[restriction]], **options)
    se = np.sqrt(case["V"][case["pre"]][case["pre"]])
    for one, ends in zip(case[restriction], found.tidy().to_numpy(), strict=True):
        assert_allclose(ends, one["exact"], atol=1e-3 * se)
        assert_allclose(ends, one.get("R", ends), atol=0.1 * se)
    assert found.breakdown == pytest.approx(case["breakdown"][restriction], rel=1e-4)


@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_scale_sign_order_and_labels_do_not_matter(restriction):
    beta, options = given(CASES[1])
    V, factor = options["vcov"], 1e7 if restriction == "smoothness" else 1
    found = pw.sensitivity(beta, vcov=V, restriction=restriction, bounds=[0.01, 1])
    years = beta.index * 2 + 2000
    other = pd.concat([(-1e7 * beta).set_axis(years), pd.Series({1998: 0.0})])[::-1]
    labelled = pd.DataFrame(1e14 * V, years, years).reindex(index=other.index, columns=other.index)
    scaled = pw.sensitivity(other, vcov=labelled, restriction=restriction, bounds=[0.01 * factor, factor])
    assert_allclose(scaled.tidy().to_numpy()[:, ::-1] / -1e7, found.tidy(), rtol=1e-5)
    assert scaled.breakdown / factor == pytest.approx(found.breakdown, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_fixed_length_is_a_general_solvers(seed):
    rng = np.random.default_rng(seed)
    root, weights, times = rng.normal(size=(7, 9)), rng.normal(size=3), np.array([-4, -3, -2, -1, 1, 2, 3])
    second = np.delete(np.diff(np.eye(8), 2, axis=0), 4, axis=1)

    def half(free):
        on_leads = np.append(free, times[:3] @ free + times[4:] @ weights)  # It cancels a straight trend.
        w = np.r_[on_leads, weights]
        bias, s = 0.4 * np.abs(np.linalg.lstsq(second.T, w, rcond=None)[0]).sum(), np.linalg.norm(w @ root)
        return s * scipy.stats.foldnorm.ppf(0.9, bias / s)

    best = np.zeros(3)
    for _ in range(3):
        best = scipy.optimize.minimize(half, best, method="Nelder-Mead").x
    options = {"target": dict(zip([1, 2, 3], weights, strict=True)), "bounds": 0.4, "level": 0.9}
    found = pw.sensitivity(pd.Series(0.1, times), vcov=root @ root.T, restriction="smoothness", **options)
    assert np.ptp(found.tidy().to_numpy()) / 2 == pytest.approx(half(best), rel=1e-4)


def states(treated=4, count=20, seed=0):
    state, year = np.divmod(np.arange(count * 8), 8)
    y = np.random.default_rng(seed).normal(size=(count, 8)).cumsum(axis=1).ravel() + 5 * (state < treated) * (year > 3)
    data = pd.DataFrame({"state": state, "year": year, "ever": 1 * (state < treated), "y": y, "w": 1 + state % 3})
    return data.assign(rel=year - 4, first=np.where(data.ever, 4, np.inf))


def twfe(data, term="i(rel, ever, ref=-1)", **options):
    return pw.feols(f"y ~ {term} | state + year", data, cluster="state", **options)


def group_time(data, **options):
    return pw.staggered("y ~ 1", data, panel=("state", "year"), first_treated="first", method="group-time", **options)


def test_under_the_jackknife_the_relative_interval_spans_hansens_intervals():
    events = group_time(states(), weights="w").by("event")
    path = ["event::-4", "event::-3", "event::-2", "0"]
    ends = [
        events.delta(f"event::1 + {sign * 0.7 * 2} * ({after} - {before})").ci
        for before, after in pairwise(path)
        for sign in (1, -1)
    ]
    found = pw.sensitivity(events, target=1, bounds=0.7)
    assert_allclose(found.tidy().iloc[0], [np.min(ends), np.max(ends)], rtol=1e-7)
    assert_allclose(found.original, events.confint().loc["event::1"])


@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_a_fit_and_a_group_time_study_agree_and_the_breakdown_touches_zero(restriction):
    data = states()
    fit, events = twfe(data, vcov="hansen"), group_time(data).by("event")
    one, other = (pw.sensitivity(result, target=0, restriction=restriction) for result in (fit, events))
    assert_allclose(one.tidy(), other.tidy(), rtol=1e-6)
    assert one.tidy().index[0] == 0 < one.breakdown < one.tidy().index[-1] and not one.cautions
    at = pw.sensitivity(fit, target=0, restriction=restriction, bounds=one.breakdown)
    assert at.tidy().lower.iloc[0] == pytest.approx(0, abs=1e-5)
    assert "The breakdown value is" in str(one) and one.plot().notes


def test_few_clusters_are_cautioned_and_many_are_not():
    few = pw.sensitivity(twfe(states()), restriction="smoothness", bounds=[0, 1])
    assert "too narrow" in few.cautions[0] and "hansen" in few.cautions[0] and few.tidy().attrs["cautions"]
    assert not pw.sensitivity(twfe(states(150, 300)), restriction="smoothness").cautions
    for table in (pw.etable(twfe(states()), rows={"Smoothness": few}), pw.etable(few)):
        assert "bound 1" in str(table) and "too narrow" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("events", "reason"),
    [
        (lambda d: pw.staggered("y ~ 1", d, panel=("state", "year"), first_treated="first").by("event"), "Imputation"),
        (group_time, "by event time"),
        (lambda d: group_time(d).by("event", (0, 2)), "lead"),
        (lambda d: group_time(d).by("event", (-1, 2)), "no lead"),
        (lambda d: group_time(d[d.year != 6]).by("event"), "missing"),
        (lambda d: twfe(d.assign(rel=d.rel.clip(-3, 3))), "binned"),
        (lambda d: twfe(d, "i(rel, ever, ref=-1, bin={'late': [2, 3]})"), "binned"),
        (lambda d: twfe(d, "i(rel, ever, ref=[-4, -1])"), "several references"),
        (lambda d: twfe(d, "i(rel, ever, ref=-1) + i(year, w, ref=0)"), "factor"),
        (lambda d: twfe(d, "ever:year"), "no event study"),
        (lambda d: twfe(states(1), vcov="hansen"), "no standard error"),
    ],
)
def test_refusals(events, reason):
    with pytest.raises(pw.PanelwiseError, match=reason):
        pw.sensitivity(events(states()))


def test_bad_numbers_are_refused():
    beta = pd.Series([0.1, 0.2, 0.5], [-3, -2, 0])
    for options, reason in [
        ({"vcov": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "semi-definite"),
        ({"vcov": np.eye(2)}, "a row and a column"),
        ({}, "covariance"),
        ({"vcov": np.eye(3), "target": -2}, "after the reference"),
        ({"vcov": np.eye(3), "bounds": [-1]}, "zero or more"),
    ]:
        with pytest.raises(pw.PanelwiseError, match=reason):
            pw.sensitivity(beta, **options)


def test_the_command_line(tmp_path, capsys):
    (data := states()).to_csv(path := tmp_path / "laws.csv", index=False)
    flags = (
        f"--panel state,year --first-treated first --method group-time --sensitivity relative --plot {tmp_path}/a.png"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["staggered", str(path), "y ~ 1", *flags.split(), "--target", "0=0.5,1=0.5", "--format", "json"])
    expected = pw.sensitivity(group_time(data).by("event"), target={0: 0.5, 1: 0.5})
    assert json.loads(capsys.readouterr().out)["sensitivity"]["breakdown"] == pytest.approx(expected.breakdown)
