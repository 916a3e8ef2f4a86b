"""Fisher's test and the placebo treatments, against a refit of every permutation."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import expanded, policy

import panelwise as pw
from panelwise.cli import main
from panelwise.inference.audit.placebo_by_rows import _row_squares
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.assignment import StatedDesign
from panelwise.inference.randomization.regression_permuters import PermutedModel, RowsPermuter


def states(seed=0, count=7, gaps=True):
    """Unequal states of several firms. Two adopt in year 2 and one in year 3."""
    rng = np.random.default_rng(seed)
    home = np.repeat(np.arange(count), rng.integers(2, 5, count))
    firm, year = np.divmod(np.arange(len(home) * 5), 5)
    x, y = rng.standard_normal((2, len(firm)))
    data = pd.DataFrame({"firm": firm, "year": year, "state": home[firm], "x": x, "y": y * (1 + home[firm] % 3)})
    data = data.assign(w=rng.uniform(0.5, 2, len(firm)), f=rng.integers(1, 3, len(firm)), region=data.state % 2)
    data["job"] = rng.integers(0, 6, len(firm))
    data = data.assign(start=data.state.map({0: 2, 1: 2, 2: 3}).fillna(9)).eval("d = 1.0 * (year >= start)")
    return data.sample(frac=0.9 if gaps else 1, random_state=seed)


def every_assignment(data, by, strata=None):
    units = data.groupby(by).first()
    groups = [group for _, group in units.groupby(strata)] if strata else [units]
    choices = [sorted(set(itertools.permutations(group.start))) for group in groups]
    for starts in itertools.product(*choices):
        permuted = dict(zip(itertools.chain(*(group.index for group in groups)), itertools.chain(*starts), strict=True))
        yield 1.0 * (data.year >= data[by].map(permuted))


def refitted(formula, data, permutations, null, **options):
    fits = (
        pw.feols(formula, data.assign(y=data.y - null * data.d, d=permuted), **options) for permuted in permutations
    )
    return np.array([(fit.tstat()["d"], fit.coef()["d"]) for fit in fits]).T


@pytest.mark.parametrize(
    ("effects", "options", "strata"),
    [
        ("firm + year", {"cluster": "state"}, None),
        ("firm + region^year", {"cluster": "state", "weights": "w"}, "region"),
        ("state + job^year", {"cluster": "state", "weights": "f", "weights_type": "fweights"}, "region"),
        ("firm[year] + year", {"cluster": "state"}, "region"),
        ("firm + year", {"cluster": "firm"}, "region"),
        ("firm + year", {"cluster": ["state", "job"]}, "region"),
        ("firm + year", {"vcov": "HC1", "weights": "f", "weights_type": "fweights"}, "region"),
    ],
    ids=str,
)
def test_every_deal_against_its_refit(effects, options, strata):
    data, formula = states(), f"y ~ d + x | {effects}"
    fit = pw.feols(formula, data, **options)
    t, coef = refitted(formula, data, every_assignment(data, "state", strata), 0.3, **options)
    for statistic, expected, own in (("t", t, (fit.coef().d - 0.3) / fit.se().d), ("coef", coef, fit.coef().d - 0.3)):
        found = fit.randomization_test("d", by="state", strata=strata, null=0.3, statistic=statistic)
        assert (found.enumerated, found.reps) == (True, len(expected))
        if statistic == "coef" or not isinstance(
            options.get("cluster"), list
        ):  # A refit may repair its two-way matrix.
            assert_allclose(np.sort(found.draws), np.sort(expected), atol=1e-8)
            assert found.statistic == pytest.approx(own)
            assert found.pvalue == pytest.approx(np.mean(np.abs(expected) >= abs(own) - 1e-9))


def test_rows_within_strata_and_frequency_weights():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"y": rng.standard_normal(9), "x": rng.standard_normal(9), "block": np.arange(9) % 2, "year": 0}
    )
    data = data.assign(
        row=data.index, start=1 - 1 * (data.index < 4), d=1.0 * (data.index < 4), f=1 + (data.index == 5)
    )
    t, _ = refitted("y ~ d + x | block", data, every_assignment(data, "row", "block"), 0, vcov="HC1")
    assert_allclose(
        np.sort(pw.feols("y ~ d + x | block", data).randomization_test("d", strata="block").draws), np.sort(t)
    )
    weighted = pw.feols("y ~ d + x", data, weights="f", weights_type="fweights").randomization_test("d")
    assert_allclose(
        np.sort(weighted.draws), np.sort(pw.feols("y ~ d + x", expanded(data)).randomization_test("d").draws)
    )


@pytest.mark.parametrize("statistic", ["t", "coef"])
def test_the_interval_inverts_the_test_whatever_the_order_and_labels(statistic):
    data = states(2, 20)

    def test(frame, null=0):
        fit = pw.feols("y ~ d + x | firm + year", frame, cluster="state")
        return fit.randomization_test("d", null=null, level=0.9, statistic=statistic, reps=499, seed=3)

    found = test(data)
    assert not found.enumerated and (500 * found.pvalue) == pytest.approx(round(500 * found.pvalue))
    for end, inward in zip(found.ci, (1e-6, -1e-6), strict=True):
        assert test(data, end - inward).pvalue <= 0.1 < test(data, end + inward).pvalue
    other = test(data.sample(frac=1, random_state=1).assign(state=lambda f: -f.state))
    assert_allclose([other.pvalue, *other.ci], [found.pvalue, *found.ci])


def test_a_path_with_gaps_is_completed_from_the_others():
    data = policy(10, 3).drop([3, 20, 59])
    assert pw.feols("y ~ d | state + year", data, cluster="state").randomization_test("d").reps == 120


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | firm + year", {}, "varies within state and"),
        ("y ~ d | firm + year", {"strata": "job"}, "within one stratum"),
        ("y ~ d | firm + year", {"strata": "start"}, "no other permutation"),
    ],
)
def test_refusals(formula, options, message):
    fit = pw.feols(formula, states(), cluster="state", panel=("firm", "year"))
    with pytest.raises(pw.PanelwiseError, match=message):
        fit.randomization_test(fit.coef().index[0], **options)


def test_placebo_rates_against_refits(monkeypatch):
    monkeypatch.setattr("panelwise.inference.audit.placebo_by_rows._WILD_DRAWS", 9999)
    data, formula, options = states(5), "y ~ d + x | firm + year", {"cluster": "state", "weights": "w"}
    fit = pw.feols(formula, data, **options)
    data["y"] = fit.resid()
    refits = [pw.feols(formula, data.assign(d=permuted), **options) for permuted in every_assignment(data, "state")]
    placebo = fit.audit("d", coarser=[], reps=9).placebo
    for name in ("iid", "HC1", "HC3", "CR1", "CR2", "CR3", "Hansen"):
        assert placebo[name] == pytest.approx(np.mean([one.with_vcov(name).pvalue()["d"] < 0.05 for one in refits])), (
            name
        )
    wild = np.mean([one.wild_bootstrap("d", weights="webb", seed=0).pvalue <= 0.05 for one in refits])
    assert placebo["wild"] == pytest.approx(wild, abs=0.02)


def test_each_placebo_laws_row_sums_against_its_refit():
    data, formula = states(5), "y ~ d + x | firm + year"
    fit = pw.feols(formula, data, cluster="state", weights="w")
    contrast = Contrast(fit._regression, ("state",), fit._reader.combination("d"))
    assignment = fit._randomizable().assignment(contrast.weights[None], StatedDesign())
    permuter = RowsPermuter(PermutedModel(fit._regression, contrast.weights[None], 0), assignment, fit._choice)
    estimates, squares = _row_squares(permuter.for_placebos(), contrast, np.roll(assignment.paths, 2)[None], True)
    moved = data.year >= np.roll(data.groupby("state").start.first(), 2)[data.state]
    refit = pw.feols(formula, data.assign(y=fit.resid(), d=1.0 * moved), weights="w")
    for vcov in ("HC0", "HC3"):
        assert estimates / np.sqrt(squares[vcov]) == pytest.approx(refit.with_vcov(vcov).tstat()["d"])


def giants():
    data = policy(100, 8, 4)
    return data.assign(y=data.year * np.random.default_rng(0).lognormal(0, 2, 100)[data.state])


def test_a_test_that_fails_the_placebo_laws_must_pass_fishers_too():
    fit = pw.feols("y ~ d | state + year", giants(), cluster="state")
    audit, other = fit.audit("d", reps=9), fit.audit("d", reps=9, seed=5)
    alone = audit.recommended.removesuffix(" and randomization")
    assert audit.placebo[alone] > 0.1 > 0.051 > audit.placebo[audit.recommended]
    fisher = fit.randomization_test("d", reps=1999, seed=0)
    assert audit.table.pvalue[audit.recommended] == max(fisher.pvalue, audit.table.pvalue[alone])
    assert (other.reason, other.table.pvalue[other.recommended]) == (
        audit.reason,
        audit.table.pvalue[audit.recommended],
    )
    assert str(pickle.loads(pickle.dumps(fit.audit("d", reps=9)))) == str(audit)


def test_a_randomization_test_that_cannot_reject_is_not_joined():
    data = policy(6, 3, 4)
    data["y"] = 0.01 * data.y + (data.state % 2) * (data.year >= data.year[data.d > 0].min())
    audit = pw.feols("y ~ d | state + year", data, cluster="state").audit("d", coarser=[])
    assert audit.placebo[audit.recommended] == 0.1 and "disturbance models alone" in audit.reason
    assert np.isfinite(audit.table.upper[audit.recommended])


def test_where_nothing_can_be_permuted_the_skewness_is_checked(monkeypatch):
    monkeypatch.setattr("panelwise.inference.randomization.treatment_columns.MOST_CELLS", 10)
    for frame, is_skewed in ((giants(), True), (policy(100, 8, 4), False)):
        audit = pw.feols("y ~ d | state + year", frame, cluster="state").audit("d", reps=9)
        assert audit.placebo is None and "No placebo treatments" in " ".join(audit.notes)
        assert is_skewed == any("far from normal" in text for text in audit.cautions)


def test_on_the_command_line(tmp_path, capsys):
    states().to_csv(file := tmp_path / "states.csv", index=False)
    common = [str(file), "y + x ~ d | firm + year", "-c", "state"]
    with pytest.raises(SystemExit):
        main(["fit", *common, "--randomization", "d", "--multiple", "d", "--format", "json"])
    record = json.loads(capsys.readouterr().out)
    assert len(record["multiple_tests"]["tests"]) == 2 and '"reps": 105' in json.dumps(record)
    for flag, words in (("--randomization", "all 105 permutations by state"), ("--multiple", "Romano and Wolf")):
        with pytest.raises(SystemExit):
            main(["table", *common, flag, "d"])
        assert words in " ".join(capsys.readouterr().out.split())
