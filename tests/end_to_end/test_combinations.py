"""Every feature on random small models, many of them degenerate: a result, or a refusal that is expected."""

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


def refusals(formula, data, options, fit=None):
    """By call, the only refusals that this model may get. They follow from what was asked, or from a tiny sample."""
    is_tiny = data.g.nunique() <= 3 or data.t.nunique() == 2
    degenerate = [
        "No rows are left",
        "No residual degrees",
        "is left:",
        "no variation of its own",
        "do not identify",
        "only one",
    ]
    if fit is None:
        is_saturated = ("g^t" in formula and data.g.nunique() == data.u.nunique()) or (
            "u[t]" in formula and "d(y)" in formula and data.t.nunique() == 3
        )
        return degenerate if is_tiny or is_saturated or "ever" in formula or "policy" in formula else []
    vcov, clusters, has_instrument = options["vcov"], np.ravel(options.get("cluster", [])), formula.count("~") > 1
    no_variance = fit.se().isna().any() or is_tiny
    reasons = {
        "test": {
            "one restriction at a time": len(fit.coef()) > 1
            and (vcov == "hansen" or (vcov, len(clusters)) == ("CR3", 2)),
            "cannot be tested": (len(clusters) or vcov == "DK") and len(fit.coef()) >= 2,
        },
        "worst_case": {
            "defined for one cluster variable": len(clusters) > 1,
            "takes rows or clusters to be independent": vcov in ("NW", "DK"),
            "offered for the endogenous term": has_instrument,
            "does not move": no_variance,
        },
        "cluster_test": {
            "defined for one cluster variable": len(clusters) > 1,
            "takes rows or clusters to be independent": vcov in ("NW", "DK"),
            "not with instruments": has_instrument,
            "no coarser grouping": "g" in clusters or data.g.nunique() == data.u.nunique() or is_tiny,
            "There is no test": no_variance or "rare" in formula,
        },
        "wild_bootstrap": {
            "draws by one cluster variable": len(clusters) > 1,
            "drawing rows one by one": vcov in ("NW", "DK"),
            "With instruments": has_instrument,
            "variance is zero": no_variance,
        },
        "anderson_rubin": {"has no instruments": not has_instrument},
        "audit": {
            "takes rows or clusters to be independent": vcov in ("NW", "DK"),
            "offered for the endogenous term": has_instrument,
        },
    }
    no_terms = [] if len(fit.coef()) else ["only fixed effects"]
    return {call: [*(text for text, holds in own.items() if holds), *no_terms] for call, own in reasons.items()}


def outcome(call, allowed):
    try:
        return call()
    except pw.PanelwiseError as error:
        assert any(text in str(error) for text in allowed), error
        return None


@pytest.mark.parametrize("seed", range(40))
def test_a_result_or_an_expected_refusal(seed):
    formula, data, options = random_model(seed)
    if (fit := outcome(lambda: pw.feols(formula, data, **options), refusals(formula, data, options))) is None:
        return
    term, allowed = next(iter(fit.coef().index), "x"), refusals(formula, data, options, fit)
    calls = {
        "test": lambda: fit.test(list(fit.coef().index)),
        "worst_case": lambda: fit.worst_case(term, variance_ratio=2),
        "cluster_test": lambda: fit.cluster_test(term, "g"),
        "wild_bootstrap": lambda: fit.wild_bootstrap(term, reps=99, seed=0),
        "anderson_rubin": fit.anderson_rubin,
    }
    for name, call in calls.items():
        if (result := outcome(call, allowed[name])) is not None:
            assert str(result)
            assert 0 <= result.pvalue <= 1 or (np.isnan(result.pvalue) and result.cautions)
    if (audit := outcome(lambda: fit.audit(term, reps=200), allowed["audit"])) is not None:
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
