"""Lags by the calendar, models of effects alone, and several models from one formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelwise as pw


@pytest.fixture
def panel(data):
    return data.assign(firm=data.index % 30, year=2000 + data.index // 30).sample(frac=0.85, random_state=1)


def moved(panel, name, steps):
    known = panel.set_index(["firm", "year"])[name]
    return known.reindex(pd.MultiIndex.from_arrays([panel.firm, panel.year - steps])).to_numpy()


@pytest.mark.parametrize(
    "calendar",
    [
        lambda year: year,
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: pd.PeriodIndex.from_ordinals(year, freq="Q"),
        lambda year: pd.to_datetime({"year": 2000, "month": year - 1999, "day": 1}) + pd.offsets.MonthEnd(),
    ],
)
def test_lags_go_by_the_calendar(panel, calendar):
    by_hand = panel.assign(dy=panel.y - moved(panel, "y", 1), a=moved(panel, "x", 2), b=np.log(moved(panel, "w", -1)))
    right = pw.feols("dy ~ a + b | firm", by_hand)
    fit = pw.feols("d(y) ~ l(x, 2) + log(f(w)) | firm", panel.assign(t=calendar(panel.year)), panel=("firm", "t"))
    assert np.array_equal(fit.sample, right.sample)
    assert_allclose([fit.coef(), fit.se()], [right.coef(), right.se()])


def test_lags_predict_and_see_rows_that_are_dropped(panel):
    panel = panel.assign(y=panel.y.where(panel.year > 2000))
    fit = pw.feols("y ~ l(x, 0:1) | firm", panel, panel=("firm", "year"))
    assert list(fit.coef().index) == ["l(x, 0)", "l(x, 1)"]
    assert_allclose(fit.coef(), pw.feols("y ~ x + a | firm", panel.assign(a=moved(panel, "x", 1))).coef())
    assert_allclose(fit.predict(panel)[fit.sample], fit.fitted())


def test_lags_refuse_a_repeated_period(panel):
    with pytest.raises(pw.PanelwiseError, match=f"{panel.year.iloc[0]}"):
        pw.feols("y ~ l(x, 1)", pd.concat([panel, panel.head(1)]), panel=("firm", "year"))


@pytest.mark.parametrize("vcov", ["iid", "HC1", "HC3", "CR1", "CR2", "CR3", "hansen", "moulton", "DK"])
def test_effects_alone(data, vcov):
    fit = pw.feols("y ~ 1 | firm + year", data, weights="w", cluster="region", panel=("worker", "year")).with_vcov(vcov)
    dummies = pw.feols("y ~ C(firm) + C(year)", data, weights="w")
    assert fit.coef().empty and fit.tidy().empty and "firm" in str(fit)
    assert_allclose([fit.r2, fit.r2_adj, fit.rmse], [dummies.r2, dummies.r2_adj, dummies.rmse])
    assert_allclose([fit.fitted(), fit.predict(data), fit.leverage()], [dummies.fitted()] * 2 + [dummies.leverage()])


@pytest.mark.parametrize("vcov", ["HC1", "HC3", "CR2", "CR3"])
def test_each_of_several_is_its_own_fit(data, vcov):
    data = data.assign(gap=data.z.where(data.index % 7 > 0), v=data.y.where(data.year > 2000) ** 2)
    options = {"weights": "w", "vcov": vcov} | ({"cluster": "region"} if "CR" in vcov else {})
    fits = pw.feols("y + gap + v ~ csw(x, kind, log(w)) | sw0(worker, firm[f] + year)", data, **options)
    assert len(fits) == 27
    for formula, fit in pickle.loads(pickle.dumps(fits)).items():
        alone = pw.feols(formula, data, **options)
        assert str(fit) == str(alone)
        assert_allclose(fit.resid(), alone.resid(), atol=1e-8)
        assert_allclose(fit.predict(data), alone.predict(data), atol=1e-7)


def test_several_are_read_only(data):
    fits = pw.feols("y ~ sw(x, z) | firm", data)
    assert fits["y~x|firm"].formula == "y ~ x | firm" and "y ~ w" not in fits
    with pytest.raises(TypeError):
        fits["y ~ w"] = None
