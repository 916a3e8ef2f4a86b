"""Doubly robust and weighted cells, against R's did and against refits on explicit weights."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import staggered_refits as refits
from numpy.testing import assert_allclose
from published import load

import panelwise as pw

CASES = json.loads((Path(__file__).parent / "doubly_robust.json").read_text())


def frame_of(case):
    names = {"np": np, "pd": pd}
    if "data" in case:
        names["df"] = load(case["data"])
    else:
        exec(case["recipe"], names)
    return eval(case["prep"], names)


def fitted(data, adjustment="doubly robust", **options):
    formula = "y ~ x + x2" if "x2" in data else "y ~ x"
    options = {"cluster": "g", "weights": "w", "method": "group-time"} | options
    return pw.staggered(formula, data, panel=("unit", "t"), first_treated="first", adjustment=adjustment, **options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_against_rs_did(case):
    did = fitted(
        frame_of(case), case["adjustment"], comparison="never" if case["never"] else "not yet", vcov="analytic"
    )
    found, expected = (
        pd.concat([did.tidy(), did.by("event").tidy(), did.by("cell").tidy()]),
        pd.DataFrame(case["analytic"]).T,
    )
    assert_allclose((found.loc[expected.index, ["coef", "se"]] - expected).div(expected.se, axis=0), 0, atol=1e-6)
    cells = did.by("cell")
    assert [name for name, why in cells.omitted.items() if why == "overlap fails"] == case["failed_cells"]
    assert all(name in " ".join(cells.cautions) for name in case["failed_cells"])
    for term, without in case.get("leave_one_out", {}).items():
        own = did.by(term.partition(":")[0]).with_vcov("hansen")
        assert own.se()[term] == pytest.approx(np.linalg.norm(np.array(without) - own.coef()[term]), rel=1e-6)


def small_panel(seed, units=36):
    rng, (unit, t) = np.random.default_rng(seed), np.divmod(np.arange(units * 4), 4)
    z, first = rng.normal(size=units), rng.choice([2, 3, np.inf, np.inf], units)
    data = pd.DataFrame({"unit": unit, "t": t, "g": unit // 3, "first": first[unit], "y": rng.normal(size=len(t))})
    data = data.assign(
        x=z[unit] + 0.5 * np.isfinite(data["first"]) + rng.normal(size=len(t)) / 3, w=rng.uniform(0.5, 2, len(t))
    )
    return data.sample(frac=0.93, random_state=seed)


@pytest.mark.parametrize("kind", ["overall", "event"])
@pytest.mark.parametrize(("adjustment", "seed"), [("doubly robust", 0), ("ipw", 1)])
def test_hansens_jackknife_against_explicit_weights(adjustment, seed, kind):
    data = small_panel(seed)
    estimator = partial(refits.group_time, kind=kind, controls=["x"], periods=range(4), adjustment=adjustment)
    expected = {name: refits.hansen(*columns, data) for name, columns in refits.jackknife(estimator, data, "g").items()}
    found = fitted(data, adjustment).by(kind).tidy()
    assert_allclose(found.loc[list(expected), ["coef", "se", "dof", "pvalue"]], list(expected.values()), rtol=1e-6)


def test_one_newton_step_is_close_and_says_so(monkeypatch):
    data = small_panel(2, 600)
    exact = fitted(data)
    exact.tidy()
    monkeypatch.setattr("panelwise.adoption.treatment_effects.MOST_CLUSTERS", 10)
    quick = fitted(data)
    assert_allclose(quick.tidy()[["se", "dof"]], exact.tidy()[["se", "dof"]], rtol=0.01)
    assert "one Newton step" in " ".join(quick.cautions) and "approximate" in pw.etable(quick, "text")


def test_they_take_part_in_everything():
    did = fitted(small_panel(0))
    assert (
        "doubly robust" in str(did)
        and "Overlap holds" in str(did)
        and "doubly robust" in pw.etable(did, "text", stats=["estimator"])
    )
    audit = did.audit()
    assert audit.table.se["Hansen"] == pytest.approx(did.se().overall) and 0.02 < audit.size.iid["Hansen"] < 0.06
    assert did.randomization_test(reps=19).statistic == pytest.approx(did.tstat().overall)
    assert did.average((0, 1)).se().average == pytest.approx(did.by("event").delta("(event::0 + event::1) / 2").se)
    assert len(pw.iplot(did.by("cell"), simultaneous=True).axes) == 1


def test_the_scale_and_order_of_the_data_do_not_matter():
    data = small_panel(0)
    other = data.assign(x=1e6 * data.x + 1e8, w=data.w / 1e5, unit=-data.unit)[::-1]
    assert_allclose(fitted(other).tidy(), fitted(data).tidy(), rtol=1e-6)


def test_refusals():
    data = small_panel(0)
    with pytest.raises(pw.PanelwiseError, match="group-time"):
        fitted(data, method="imputation")
    with pytest.raises(pw.PanelwiseError, match="overlap fails in every cell"):
        fitted(data.assign(x=data.x + 50 * np.isfinite(data["first"])), comparison="never")
