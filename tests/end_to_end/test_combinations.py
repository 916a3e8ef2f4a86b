"""Every feature on random small models, many of them degenerate: a result or our own error, and never a crash."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import panelwise as pw


def random_model(seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    groups, periods = one_of(2, 3, 6, 12), one_of(2, 3, 5)
    unit, time = np.divmod(np.arange(groups * one_of(1, 2, 4) * periods), periods)
    x, z, e = rng.standard_normal((3, len(unit)))
    data = pd.DataFrame({"u": unit, "t": time, "g": unit % groups, "x": x, "z": z, "d": z + e, "y": x + e})
    data = data.assign(rare=1.0 * (e > 1.5), ever=data.g < one_of(1, 2), w=rng.integers(1, 4, len(data)))
    data = data.assign(policy=data.ever & (time > 0)).sample(frac=one_of(0.8, 1), random_state=seed)
    parts = [
        one_of("y", "rare", "d(y)") + " ~ " + one_of("x", "policy + x", "i(t, ever)", "l(x, 0:1)", "1"),
        one_of("", "u", "u + t", "u[t]", "u + g^t"),
        one_of("", "", "d ~ z"),
    ]
    errors = one_of(
        {"vcov": one_of("iid", "HC3", "NW", "DK")},
        {"cluster": one_of("g", "u"), "vcov": one_of("CR1", "CR2", "CR3", "hansen")},
        {"cluster": ["g", "t"], "vcov": one_of("CR1", "CR3")},
    )
    weights = one_of({}, {"weights": "w"}, {"weights": "w", "weights_type": "fweights"})
    return " | ".join(filter(None, parts)), data, {"panel": ("u", "t"), **errors, **weights}


@pytest.mark.parametrize("seed", range(40))
def test_a_result_or_a_refusal(seed):
    formula, data, options = random_model(seed)
    try:
        fit = pw.feols(formula, data, **options)
    except pw.PanelwiseError:
        return
    term = next(iter(fit.coef().index), "x")
    for call in (
        lambda: fit.test(list(fit.coef().index)),
        lambda: fit.worst_case(term, variance_ratio=2),
        lambda: fit.cluster_test(term, "g"),
        lambda: fit.wild_bootstrap(term, reps=99, seed=0),
        fit.anderson_rubin,
    ):
        with contextlib.suppress(pw.PanelwiseError):
            result = call()
            assert str(result)
            assert 0 <= result.pvalue <= 1 or (np.isnan(result.pvalue) and result.cautions)
    with contextlib.suppress(pw.PanelwiseError):
        audit = fit.audit(term, reps=200)
        assert audit.recommended is None or 0 <= audit.table.pvalue[audit.recommended] <= 1
    assert f"{fit.nobs:,}" in pw.etable(fit).to_text()


@pytest.mark.parametrize("cluster", [None, "u", ["u", "t"]])
def test_an_exact_fit_gets_no_p_value_from_rounding(cluster):
    unit, time = np.divmod(np.arange(60), 5)
    x = np.random.default_rng(0).standard_normal(60)
    data = pd.DataFrame({"u": unit, "t": time, "g": unit % 4, "x": x, "y": 0.3 * x + unit / 7})
    fit = pw.feols("y ~ x | u", data, cluster=cluster)
    audit = fit.audit("x", reps=200)
    assert audit.recommended is None
    assert audit.table.pvalue.isna().all()
    for call in (lambda: fit.worst_case("x"), lambda: fit.cluster_test("x", "g")):
        with pytest.raises(pw.PanelwiseError):
            call()
