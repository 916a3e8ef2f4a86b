"""The model that is fitted is the one that was meant, on the rows that were meant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import policy

import panelwise as pw


@pytest.fixture
def events():
    data = policy(20, 10, 8)
    x, z, q = np.random.default_rng(1).standard_normal((3, len(data)))
    rel = (data.year - 2 - data.state % 4).where(data.state < 12)
    return data.assign(x=x, z=z, q=q, e=z + x, rel=rel, region=np.array(list("NESW"))[data.state % 4], w=1 + q**2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ q + e:q | e ~ z", "e:q is taken as exogenous"),
        ("y ~ I(e**2) | e ~ z", "taken as exogenous"),
        ("y ~ 1 | e ~ I(e > 0)", "keeps the bias"),
        ("y ~ x | e ~ z", "fit e exactly"),
        ("y ~ i(rel, ref=-1) | state + year", "Whole levels of state are dropped"),
        ("y ~ i(year, bin={'late': [80, 90]})", "falls in the bin 'late'"),
        ("y ~ i((year / 12 + state / 7) - state / 7)", "differ only by rounding"),
    ],
)
def test_a_likely_slip_is_a_caution(events, formula, message):
    with pytest.warns(pw.PanelwiseWarning):
        assert message in " ".join(pw.feols(formula, events).cautions)


@pytest.mark.parametrize("formula", ["y ~ q | e + e:q ~ z + z:q", "y ~ e + q | e:q ~ z", "y ~ I(x - x[q > 0].mean())"])
def test_their_right_spellings_are_not(events, formula):
    assert not [text for text in pw.feols(formula, events).cautions if "exogenous" in text]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ state[year]", "after the bar"),
        ("y ~ log(year)", "subset='year > 0'"),
        ("y ~ 1 | state | e ~ I(state > 3)", "No instrument is left"),
    ],
)
def test_refusals(events, formula, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols(formula, events)


def test_the_same_model_in_other_words(events):
    events["far"] = events.rel.fillna(-np.inf)
    for one, other in [
        ("y ~ x | region:year + state", "y ~ x | region^year + state"),
        ("y ~ far.clip(-2, 2)", "y ~ rel.fillna(-2).clip(-2, 2)"),
        ("y ~ 1 | state + year | e ~ I(state < 5) * z", "y ~ 1 | state + year | e ~ z + I(state < 5):z"),
    ]:
        assert_allclose(pw.feols(one, events).tidy(), pw.feols(other, events).tidy())


def test_bins_keep_the_order_and_the_reference(events):
    def levels(term):
        return [name.split("::")[1] for name in pw.feols(f"y ~ {term}", events).coef().index[1:]]

    assert levels("i(year, ref=3, bin={'early': [0, 1], 'late': [6, 7]})") == ["early", "2", "4", "5", "late"]
    assert levels("i(year, ref=4, bin={'middle': [3, 4], 5: [6, 7]})") == ["0", "1", "2", "5"]
    events["size"] = pd.Categorical.from_codes(events.state % 4, ["tiny", "small", "large", "huge"], ordered=True)
    assert levels("i(size, bin={'big': ['large', 'huge']})") == ["small", "big"]


@pytest.mark.parametrize("condition", ["year > 2 & region != 'N'", "rel > 0 | state > 15", "region in ['N', 'S']"])
def test_subset(events, condition):
    expected = pw.feols("y ~ x | state", events.query(condition), cluster="state")
    for data in (events, dd.from_pandas(events, 3)):
        fit = pw.feols("y ~ x | state", data, cluster="state", subset=condition)
        assert_allclose(fit.tidy(), expected.tidy())
        assert f"{len(events) - len(events.query(condition))} outside the subset" in str(fit)


def test_a_lag_sees_beyond_the_subset(events):
    assert pw.feols("y ~ l(x, 1)", events, panel=("state", "year"), subset="year > 3").nobs == 80


def test_split_and_the_members_of_fits(events):
    for data in (events, dd.from_pandas(events, 2)):
        fits = pw.feols("y + q ~ x | state", data, split="region", subset="region != 'E'")
        assert list(fits)[:3] == [f"y ~ x | state [region = {region}]" for region in "NSW"]
        expected = pw.feols("q ~ x | state", events.query("region == 'W'"), vcov="HC1")
        assert_allclose(fits.with_vcov("HC1")[-1].tidy(), expected.tidy())
        assert_allclose(fits.tidy().loc[list(fits)[5]].coef, expected.coef())
    assert pw.feols("y ~ x", events, split="region")["S"].nobs == 40


def test_sampling_weights(events):
    fit = pw.feols("y ~ x", events, weights="w", weights_type="pweights")
    assert_allclose(fit.tidy(), pw.feols("y ~ x", events, weights="w", vcov="HC1").tidy())
    assert fit.with_vcov(cluster="state").with_vcov(cluster=[]).vcov_type == "HC1"
    assert "sampling weight" in fit.with_vcov("iid").cautions[0]


def test_predict_says_that_a_level_left_as_a_singleton(events):
    fit = pw.feols("y ~ x | state", events.query("state > 0 or year == 0"))
    with pytest.warns(pw.PanelwiseWarning, match="NaN in 8 of the rows.*singletons='keep'"):
        fit.predict(events)
