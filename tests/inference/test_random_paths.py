"""Numbers that rest on random draws or on a last adjustment, each held to a calculation of its own."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import staggered_refits as refits
from dense import Dense
from numpy.testing import assert_allclose
from panels import policy
from scipy import stats

import panelwise as pw


def blocked_trial(size):
    """Nine in ten are treated in the noisy block, and one in ten in the quiet one, so the strata matter."""
    block = np.repeat([0, 1], size // 2)
    treated = (np.arange(size) % 10 == 0) ^ (block == 0)
    y = np.random.default_rng(0).normal(size=size) + 3 * block
    return pd.DataFrame({"y": y, "d": 1.0 * treated, "block": block})


@pytest.mark.parametrize("size", [60, 2_400])
def test_random_permutations_stay_within_strata(size):
    data, rng = blocked_trial(size), np.random.default_rng(1)
    found = pw.feols("y ~ d", data).randomization_test("d", strata="block", statistic="coef", reps=1999, seed=0)
    d = np.hstack([rng.permuted(np.tile(own.d, (2000, 1)), axis=1) for _, own in data.groupby("block")]) - 0.5
    expected = d @ data.y.to_numpy() / (size / 4)
    assert not found.enumerated
    assert stats.ks_2samp(found.draws.round(9), expected.round(9)).pvalue > 0.001
    assert found.pvalue == pytest.approx(np.mean(np.abs(expected) >= abs(found.estimate) - 1e-9), abs=0.04)


@pytest.mark.parametrize("clusters", [8, 40])
def test_romano_wolf_takes_the_running_maximum(clusters):
    """The two weaker outcomes have nearly one t, and the last step alone would give the smaller p-value."""
    rng = np.random.default_rng(3)
    d = 1.0 * (np.arange(clusters) % 2)
    x, noise = d - 0.5, rng.normal(size=(clusters, 2))
    noise -= noise.mean(axis=0) + np.outer(x, x @ noise / (x @ x))
    outcomes = noise + np.outer(x, [1.5, 1.49] * np.sqrt(x**2 @ noise**2) / (x @ x))
    signs = np.array(list(itertools.product([-1, 1], repeat=8))) if clusters == 8 else rng.choice([-1, 1], (20_000, 40))
    drawn = signs[:, :, None] * outcomes
    slopes = x @ drawn / (x @ x)
    residuals = drawn - drawn.mean(axis=1, keepdims=True) - x[:, None] * slopes[:, None]
    t = np.abs(x @ drawn) / np.sqrt(x**2 @ residuals**2)
    first_step, last_step = np.mean(t.max(axis=1) >= 1.5 - 1e-9), np.mean(t[:, 1] >= 1.49 - 1e-9)
    data = pd.DataFrame({"a": outcomes[:, 0], "b": outcomes[:, 1], "d": d, "g": np.arange(clusters)})
    found = pw.multiple_tests(pw.feols("a + b ~ d", data, cluster="g"), "d", seed=0).tidy().adjusted
    assert last_step < first_step - 0.05
    assert_allclose(found, first_step, atol=1e-9 if clusters == 8 else 0.02)


def adoption():
    data = policy(14, 0, periods=6).rename(columns={"state": "unit", "year": "t"}).assign(w=1.0)
    return data.assign(first=data.unit.map(dict(enumerate([2, 2, 3, 3, 3, 4]))).fillna(np.inf))


def hotelling(a, b):
    """From rows × q weights and rows × clusters × q leave-one-out weights: η, and the variance's mean bias."""
    values, vectors = np.linalg.eigh(a.T @ a)
    uncorrelated = np.moveaxis(b @ (vectors / np.sqrt(values) @ vectors.T), 2, 0)
    p = uncorrelated.mT @ uncorrelated
    traces = np.trace(p, axis1=1, axis2=2)
    return stats.hmean(traces**2 / (p**2).sum(axis=(1, 2))), traces.mean()


@pytest.fixture(scope="module")
def event_study():
    data, terms = adoption(), ["event::0", "event::1", "event::2"]
    weights = refits.jackknife(partial(refits.imputation, kind="event"), data, "unit")
    a, b = (np.stack([weights[term][part] for term in terms], axis=-1) for part in (0, 1))
    return pw.staggered("y ~ 1", data, panel=("unit", "t"), first_treated="first").by("event"), terms, a, b


def test_a_staggered_joint_test_has_hotellings_factor(event_study):
    did, terms, a, b = event_study
    y, (eta, bias) = adoption().y.to_numpy(), hotelling(a, b)
    changes = np.tensordot(y, b, 1)
    statistic = y @ a @ np.linalg.solve(changes.T @ changes, y @ a) / 3 * bias * (eta - 2) / eta
    found = did.test(terms)
    assert_allclose(
        [found.statistic, found.df[1], found.pvalue], [statistic, eta - 2, stats.f.sf(statistic, 3, eta - 2)]
    )


def test_a_staggered_joint_test_under_cr3_states_its_rate(event_study):
    did, terms, a, b = event_study
    eta, bias = hotelling(a, b)
    critical = 13 / 14 * stats.f.isf(0.05, 3, 13) * (eta - 2) / eta
    with_bias, without = (f"about {stats.f.sf(critical * factor, 3, eta - 2):.0%}" for factor in (bias, 1))
    assert with_bias != without
    assert with_bias in " ".join(did.with_vcov("CR3").test(terms).cautions)


def test_a_joint_cr1_tests_rate_allows_for_the_bias_of_its_variance():
    """A mean of four clusters has a CR0 variance on three degrees of freedom, which is a quarter too small."""
    data = pd.DataFrame({"y": np.sin(np.arange(12)), "group": np.arange(12) % 3, "g": np.arange(12)})
    test = pw.feols("y ~ 0 + C(group)", data, cluster="g").test(["C(group)[0]", "C(group)[1]"])
    critical = 12 / 11 * 11 / 9 * stats.f.isf(0.05, 2, 9)
    assert f"about {stats.f.sf(critical * 3 / 4 * 2 / 3, 2, 2):.0%}" in " ".join(test.cautions)


def test_the_joined_interval_holds_both_of_its_parts():
    data = policy(100, 8, 4)
    data["y"] = data.year * np.random.default_rng(0).lognormal(0, 2, 100)[data.state]
    fit = pw.feols("y ~ d | state + year", data, cluster="state")
    audit, fisher = fit.audit("d", reps=9), fit.randomization_test("d", reps=1999, seed=0)
    alone = audit.table.loc[audit.recommended.removesuffix(" and randomization")]
    expected = [min(alone.lower, fisher.ci[0]), max(alone.upper, fisher.ci[1])]
    assert expected != [alone.lower, alone.upper]
    assert_allclose(audit.table.loc[audit.recommended, ["lower", "upper"]], expected)


@pytest.mark.parametrize("states", [8, 40])
def test_placebo_treatments_stay_within_the_strata_of_the_fixed_effects(states):
    """All the treated lie in one region, whose few giants decide the rate."""
    data, rng = policy(2 * states, 3, periods=2), np.random.default_rng(2)
    change = np.r_[rng.lognormal(0, 2.5, states), 50 * rng.normal(size=states)]
    data = data.assign(region=data.state // states, y=data.year * change[data.state])
    fit = pw.feols("y ~ d | state + region^year", data, cluster="state")
    u = 2 * fit.resid().to_numpy()[1::2][:states]
    x = np.array([np.isin(range(states), chosen) for chosen in itertools.combinations(range(states), 3)]) - 3 / states
    scores = x * (u - x * (x @ u / (x**2).sum(axis=1))[:, None])
    critical = ((fit.confint().upper - fit.coef()) / fit.with_vcov("CR0").se()).d
    expected = np.mean(np.abs(x @ u) > critical * np.linalg.norm(scores, axis=1))
    assert fit.audit("d", reps=9, coarser=[]).placebo["CR1"] == pytest.approx(
        expected, abs=1e-9 if states == 8 else 0.03
    )


@pytest.mark.parametrize("cluster", ["state", None])
def test_a_joint_test_under_hansens_jackknife_against_dense_weights(cluster):
    data = policy(12, 5).assign(e=lambda f: 1.0 * (f.state % 3 == 0) * (f.year > 1), x=lambda f: np.sin(f.index))
    options = {"cluster": cluster, "vcov": "hansen"}
    dense = Dense(data, ["d", "e", "x"], ["state", "year"], cluster)
    a, b = dense.a[:, :2], np.einsum("git,ij->jgt", dense.adjusted(-1)[..., :2], dense.maker)
    (eta, bias), changes = hotelling(a, b), np.tensordot(dense.y, b, 1)
    statistic = dense.coef[:2] @ np.linalg.solve(changes.T @ changes, dense.coef[:2]) / 2 * bias * (eta - 1) / eta
    found = pw.feols("y ~ d + e + x | state + year", data, **options).test(["d", "e"])
    assert_allclose([found.statistic, found.df[1]], [statistic, eta - 1])
    plain, scaled = (
        pw.feols("y ~ d + x | state + year", data.assign(x=data.x * by), **options).test(["d", "x"]) for by in (1, 1e9)
    )
    assert scaled.pvalue == pytest.approx(plain.pvalue)


def test_that_joint_test_is_the_same_on_a_fit_and_on_a_staggered_design():
    data = policy(16, 6).assign(ever=lambda f: f.state < 6)
    fit = pw.feols("y ~ i(year, ever, ref=2) | state + year", data, cluster="state", vcov="hansen")
    did = pw.staggered("y ~ 1", data, treated="d", panel=("state", "year"), method="group-time").by("event")
    ours, theirs = (one.test(list(one.coef().index[1:4])) for one in (fit, did))
    assert_allclose([ours.statistic, *ours.df], [theirs.statistic, *theirs.df])
