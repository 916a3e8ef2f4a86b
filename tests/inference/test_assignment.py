"""Randomization inference reruns the lottery that the user states.

Each test is held against a refit of every assignment.
"""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import policy

import panelwise as pw
from panelwise.cli import main

ARMS = np.array(["control", "cash", "food"])


def trial(per_arm=3, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": np.repeat(ARMS, per_arm)})
    data["x"], data["y"], data["other"] = rng.standard_normal((3, len(data)))
    return with_dummies(data)


def with_dummies(data):
    return data.assign(cash=1 * (data.arm == "cash"), food=1 * (data.arm == "food"))


def lotteries(data, arms):
    rows = data.index[data.arm.isin(arms)]
    for order in sorted(set(itertools.permutations(data.arm[rows]))):
        yield with_dummies(data.assign(arm=data.arm.mask(data.arm.isin(arms), pd.Series(order, rows))))


def signed_t(fit, hypothesis):
    found = fit.delta(hypothesis)
    return found.estimate / found.se


@pytest.mark.parametrize(
    ("formula", "cash", "food"),
    [("y ~ cash + food + x", "cash", "food"), ("y ~ i(arm, ref='control') + x", "arm::cash", "arm::food")],
)
def test_only_the_arms_compared_are_permuted(formula, cash, food):
    data = trial()
    fit = pw.feols(formula, data, vcov="HC1")
    for hypothesis, arms in ((cash, ARMS[:2]), (f"{cash} - {food}", ARMS[1:])):
        expected = [signed_t(pw.feols(formula, one, vcov="HC1"), hypothesis) for one in lotteries(data, arms)]
        found = fit.randomization_test(hypothesis)
        assert_allclose(np.sort(found.draws), np.sort(expected), atol=1e-9)
        assert found.cautions == []


def test_a_joint_test_of_the_arms():
    data, formula = trial(2), "y ~ cash + food"
    expected = [pw.feols(formula, one, vcov="HC1").test(["cash", "food"]).statistic for one in lotteries(data, ARMS)]
    found = pw.feols(formula, data).randomization_test(["cash", "food"])
    assert_allclose(np.sort(found.draws), np.sort(expected), rtol=1e-7)
    assert (found.ci, found.estimate) == (None, None) and "F =" in str(found)


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("y ~ ever * post", "ever:post"),
        ("y ~ did + ever | year", "did"),
        ("y ~ did + did:x + x | state + year", "did"),
        ("y ~ i(year, ever, ref=1) | state + year", "year::3:ever"),
        ("y ~ did + l(did, 1) | state + year", "did"),
    ],
)
def test_every_term_that_uses_the_treatment_is_rebuilt(formula, term):
    rng, (state, year) = np.random.default_rng(2), np.divmod(np.arange(30), 5)
    data = pd.DataFrame(
        {"state": state, "year": year, "post": 1 * (year > 1), "y": rng.normal(size=30), "x": rng.normal(size=30)}
    )

    def fitted(treated):
        frame = data.assign(ever=1 * data.state.isin(treated)).eval("did = ever * post")
        return pw.feols(formula, frame, cluster="state", panel=("state", "year"))

    fit = fitted((0, 1, 2))
    expected = [fitted(treated).tstat()[term] for treated in itertools.combinations(range(6), 3)]
    assert_allclose(np.sort(fit.randomization_test(term).draws), np.sort(expected), atol=1e-8)


def test_a_shock_is_permuted_over_its_periods():
    rng, (state, year) = np.random.default_rng(0), np.divmod(np.arange(24), 4)
    data = pd.DataFrame({"state": state, "year": year, "exposure": rng.random(6)[state], "y": rng.normal(size=24)})

    def fitted(shocks):
        return pw.feols("y ~ exposure:shock | state + year", data.assign(shock=np.array(shocks)[year]), cluster="state")

    fit, shocks = fitted([0.3, 2, -1, 0.9]), [0.3, 2, -1, 0.9]
    found = fit.randomization_test(treatment="shock", by="year")
    assert_allclose(
        np.sort(found.draws), np.sort([fitted(one).tstat().iloc[0] for one in itertools.permutations(shocks)])
    )
    assert "Is it what was assigned?" in " ".join(fit.randomization_test().cautions)


def test_serially_correlated_shocks_are_cautioned():
    data = policy(10, 0, periods=40).assign(exposure=lambda f: f.state / 10, shock=lambda f: np.sin(f.year / 3))
    fit = pw.feols("y ~ exposure:shock | state + year", data, cluster="state")
    assert "serially correlated" in " ".join(fit.randomization_test(treatment="shock", by="year", reps=19).cautions)


def test_an_instrument_is_permuted_in_the_reduced_form():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.repeat([0, 1], 4), "x": rng.normal(size=8)})
    data = data.assign(d=data.z + rng.normal(size=8) / 5, y=rng.normal(size=8))
    found = pw.feols("y ~ x | d ~ z", data).randomization_test("d", null=0.4)
    frames = (data.assign(z=1 * data.index.isin(one)) for one in itertools.combinations(range(8), 4))
    expected = [pw.feols("I(y - 0.4 * d) ~ x + z", frame, vcov="HC1").tstat().z for frame in frames]
    assert_allclose(np.sort(found.draws), np.sort(expected), atol=1e-9)
    assert found.statistic == pytest.approx(expected[-1])


def test_westfall_young_against_refits():
    data = trial(4).query("arm != 'food'")
    data.loc[0, "other"] = np.nan
    formula = "y + other ~ cash + x"
    found = pw.multiple_tests(pw.feols(formula, data), "cash", method="westfall-young").tidy()
    t = np.abs(
        [[fit.tstat().cash for fit in pw.feols(formula, one, vcov="HC1").values()] for one in lotteries(data, ARMS[:2])]
    )
    own = np.abs([fit.tstat().cash for fit in pw.feols(formula, data, vcov="HC1").values()]) * (1 - 1e-9)
    first, alone = own.argmax(), (t >= own).mean(axis=0)
    assert_allclose(found.pvalue, alone)
    assert found.adjusted.iloc[first] == pytest.approx((t.max(axis=1) >= own[first]).mean())
    assert found.adjusted.iloc[1 - first] == pytest.approx(max(found.adjusted.iloc[first], alone[1 - first]))


@pytest.mark.parametrize("method", ["romano-wolf", "westfall-young", "holm", "bh"])
def test_every_adjustment_takes_contrasts(method):
    fit = pw.feols("y ~ cash + food", trial(40), vcov="HC1")
    found = pw.multiple_tests(fit, ["cash", "cash - food"], method=method, reps=3999, seed=0).tidy()
    assert found.coef.iloc[1] == pytest.approx(fit.coef().cash - fit.coef().food)
    assert found.pvalue.iloc[1] == pytest.approx(fit.test("cash - food").pvalue, abs=0.03)


def test_rows_of_separately_filtered_frames_are_not_paired_by_position():
    data = trial(30)
    data.loc[3, "y"] = data.loc[70, "other"] = np.nan

    def adjusted(**options):
        fits = [pw.feols(f"{name} ~ cash", data.dropna(subset=name, **options)) for name in ("y", "other")]
        return pw.multiple_tests(fits, "cash", reps=99, seed=0).tidy().adjusted.to_numpy()

    assert_allclose(
        adjusted(), pw.multiple_tests(pw.feols("y + other ~ cash", data), "cash", reps=99, seed=0).tidy().adjusted
    )
    with pytest.raises(pw.PanelwiseError, match="different rows under the same index"):
        adjusted(ignore_index=True)


def test_no_p_value_is_finer_than_the_draws():
    fits = pw.feols("y + other ~ cash", trial(50).eval("y = y + 3 * cash"))
    assert "<0.005" in str(pw.multiple_tests(fits, "cash", reps=199, seed=1))


def test_holm_is_judged_in_the_tail_that_it_uses():
    data = policy(50, 9, periods=2)
    data = data.assign(**{f"y{k}": np.random.default_rng(k).normal(size=100) for k in range(20)})
    fits = pw.feols(
        " + ".join(f"y{k}" for k in range(20)) + " ~ d | state + year", data, cluster="state", ssc="reghdfe"
    )
    assert all(fit.cautions == [] for fit in fits.values())
    assert "0.25% test, which this adjustment uses" in pw.multiple_tests(fits, "d", method="holm").cautions[0]


def schools():
    rng, school = np.random.default_rng(0), np.arange(600) // 10
    data = pd.DataFrame({"school": school, "block": school // 6, "pupil": np.arange(600), "d": school % 2})
    return data.assign(y=rng.normal(size=600) + rng.normal(size=60)[school])


def test_a_stated_design_is_not_second_guessed():
    fit = pw.feols("y ~ d", schools(), vcov="HC1")
    inferred, stated = fit.audit("d"), fit.audit("d", by="pupil")
    assert (inferred.recommended, inferred.coarser) == (None, "school") and inferred.premise.startswith("Inferred")
    assert stated.recommended and stated.cautions == []
    assert stated.premise == "As stated, d was assigned by pupil." and stated.premise in str(stated)


def test_the_audit_clusters_by_the_stated_unit_and_permutes_within_its_strata():
    data = schools()
    stated = pw.feols("y ~ d", data, vcov="HC1").audit("d", by="school", strata="block")
    clustered = pw.feols("y ~ d", data, cluster="school").audit("d", by="school", strata="block")
    assert_allclose(stated.table, clustered.table)
    assert (stated.coarser, len(stated.cautions), clustered.cautions) == ("school", 1, [])
    assert "by school within block" in clustered.details()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"by": "block"}, "varies within block"),
        ({"by": "school", "strata": "pupil"}, "one stratum"),
        ({"by": "shool"}, "school"),
    ],
)
def test_a_design_that_the_data_contradict_is_refused(design, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols("y ~ d", schools(), cluster="school").audit("d", **design)


@pytest.mark.parametrize("cluster", [None, "household"])
@pytest.mark.parametrize("term", ["any", "cash", "cash - food"])
def test_no_restatement_of_the_treatment_is_a_cluster(term, cluster):
    rng, household = np.random.default_rng(0), np.arange(1200) // 2
    data = with_dummies(pd.DataFrame({"arm": rng.choice(ARMS, 600)[household], "household": household}))
    data = data.assign(any=data.cash + data.food, female=rng.integers(0, 2, 600)[household])
    data["amount"] = data["any"] * (rng.integers(1, 7, 600)[household] + 10 * data.food)
    data = data.assign(cell=data.arm + data.female.astype(str), y=rng.normal(size=1200) + data.amount / 20)
    formula = "y ~ any" if term == "any" else "y ~ cash + food"
    audit = pw.feols(formula, data if cluster else data.drop_duplicates("household"), cluster=cluster).audit(term)
    assert audit.recommended and (audit.coarser, audit.cautions) == (None, [])


def test_weak_evidence_from_another_column_is_a_question():
    data = policy(6, 3, periods=1, per_cell=40).assign(d=lambda f: 1 * (f.state < 3))
    audit = pw.feols("y ~ d", data, vcov="HC1").audit("d")
    assert audit.recommended and audit.coarser is None
    assert audit.cautions[0].startswith("Was d assigned by state?")


def test_the_flags_state_the_design(tmp_path, capsys):
    schools().to_csv(file := tmp_path / "trial.csv", index=False)
    design = ["--treatment", "d", "--by", "school", "--strata", "block", "-c", "school", "--format", "json"]
    tests = ["--audit", "d", "--randomization", "d", "--multiple", "d", "--adjust", "westfall-young", "--reps", "99"]
    with pytest.raises(SystemExit):
        main(["fit", str(file), "y ~ d", *design, *tests])
    record = json.loads(capsys.readouterr().out)
    found = [record["audit"], record["randomization"][0], record["multiple_tests"]]
    assert {one["premise"] for one in found} == {"As stated, d was assigned by school within block."}
