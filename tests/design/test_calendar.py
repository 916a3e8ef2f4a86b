"""However time is spelled, the fit is that of the plain count of periods, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

import panelwise as pw

PERIODS = 60
MONTHS = pd.date_range("2000-03-01", periods=PERIODS, freq="MS")
QUARTERS = pd.period_range("2001Q2", periods=PERIODS, freq="Q")
FRIDAYS = pd.date_range("2020-03-06", periods=PERIODS, freq="W-FRI")
WEEKS = FRIDAYS.isocalendar()
SHORT_WEEKS = FRIDAYS - pd.to_timedelta(1 * (np.arange(PERIODS) % 17 == 5), "D")
TRADING = pd.date_range("2019-11-01", periods=PERIODS, freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar()))
CLOSES = pd.date_range("2019-03-01 16:00", periods=PERIODS, freq="D", tz="America/New_York")
COUNT = np.arange(PERIODS)


def stata_days(dates):
    return (dates - pd.Timestamp("1960-01-01")).days


SPELLINGS = {
    "month starts": (MONTHS, "1 month"),
    "month ends": (MONTHS + pd.offsets.MonthEnd(), "1 month"),
    "last working days": (MONTHS + pd.offsets.BMonthEnd(), "1 month"),
    "around the turn": (MONTHS - pd.to_timedelta(COUNT % 2, "D"), "1 month"),
    "four weeks": (pd.date_range("2000-01-03", periods=PERIODS, freq="28D"), "4 weeks"),
    "short weeks": (SHORT_WEEKS, "1 week"),
    "trading days": (TRADING, "1 trading day"),
    "Sunday to Thursday": (
        pd.bdate_range("2020-01-05", periods=PERIODS, freq="C", weekmask="1111001"),
        "1 trading day",
    ),
    "clock change": (CLOSES, "1 day"),
    "the same in UTC": (CLOSES.tz_convert("UTC"), "1 day"),
    "midnight in UTC": (pd.date_range("2019-03-01", periods=PERIODS, tz="Europe/London").tz_convert("UTC"), "1 day"),
    "hours": (pd.date_range("2019-11-02", periods=PERIODS, freq="h", tz="America/New_York"), "1 hour"),
    "Stata's months": (480 + COUNT, "1"),
    "Stata's days, monthly": (stata_days(MONTHS), "1 month"),
    "Stata's days, weekly": (stata_days(SHORT_WEEKS), "1 week"),
    "Stata's trading days": (stata_days(TRADING), "1 trading day"),
    "200003": (100 * MONTHS.year + MONTHS.month, "1 month"),
    "200003 as text": (MONTHS.strftime("%Y%m"), "1 month"),
    "2000.03": (MONTHS.year + MONTHS.month / 100, "1 month"),
    "fractions": (MONTHS.year + (MONTHS.month - 1) / 12, "1 month"),
    "20000301": (MONTHS.strftime("%Y%m%d").astype(int), "1 month"),
    "20012": (10 * QUARTERS.year + QUARTERS.quarter, "1 quarter"),
    "202053": ((100 * WEEKS.year + WEEKS.week).to_numpy(int), "1 week"),
    "2020-W53": (FRIDAYS.strftime("%G-W%V"), "1 week"),
    "2000m3": ([f"{day.year}m{day.month}" for day in MONTHS], "1 month"),
    "Q2 2001": ([f"Q{one.quarter} {one.year}" for one in QUARTERS], "1 quarter"),
    "01mar2000": (MONTHS.strftime("%d%b%Y").str.lower(), "1 month"),
    "periods": (QUARTERS, "1 quarter"),
    "ordered": (pd.Categorical.from_codes(COUNT, [f"wave {t}" for t in COUNT], ordered=True), "1"),
    "every other year": (1900 + 2 * COUNT, "2"),
    "school years": ([f"{1950 + t}-{(51 + t) % 100:02}" for t in COUNT], "1"),
    "durations": (pd.to_timedelta(COUNT, "D"), "24 hours"),
}


def panel(seed, units=8):
    """With gaps, and shuffled."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * PERIODS), PERIODS)
    x, y = rng.standard_normal((2, len(t)))
    return pd.DataFrame({"id": unit, "t": t, "x": x, "y": y, "lat": unit / 3, "lon": 0.0}).sample(
        frac=0.9, random_state=seed
    )


def numbers(data, *time):
    ids = ("id", *time)
    lagged = pw.feols("y ~ l(x, 1) + f(x, 2) | id", data, panel=ids)
    kinds = pw.NeweyWest(5), pw.DriscollKraay(3), pw.Conley("lat", "lon", 50, lag=2)
    fits = [pw.feols("y ~ x | id", data, panel=ids, vcov=kind) for kind in kinds]
    return [lagged.nobs, *lagged.coef(), *(fit.se()["x"] for fit in fits)], [lagged, *fits]


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_fits(name):
    labels, step = SPELLINGS[name]
    data = panel(len(name))
    data["when"] = pd.Series(labels).array.take(data.t.to_numpy())
    (found, fits), (expected, plain) = numbers(data, "when"), numbers(data, "t")
    assert_allclose(found, expected)
    assert [len(fit.cautions) for fit in fits] == [len(fit.cautions) for fit in plain]
    assert all(f"in steps of {step}" in str(fit) for fit in fits)
    assert_allclose(fits[0].predict(data[data.t > 30]), plain[0].predict(data[data.t > 30]))


def test_one_stray_date():
    data = panel(0).assign(when=lambda f: MONTHS[f.t] + pd.to_timedelta(1 * (f.index == f.index[0]), "D"))
    assert_allclose(numbers(data, "when")[0], numbers(data, "t")[0])


def test_fiscal_years_that_differ_by_firm():
    data = panel(1)
    data["when"] = pd.to_datetime({"year": 1950 + data.t, "month": 3 + 3 * (data.id % 4), "day": 30})
    found, fits = numbers(data, "when")
    assert_allclose(found, numbers(data, "t")[0])
    assert "differ between units" in " ".join(fits[2].cautions)
    data["months"] = 12 * data.t + 3 * (data.id % 4)
    with pytest.raises(pw.PanelwiseError, match=r"one step of 3 away in 'months'.*state it"):
        numbers(data, "months")
    assert_allclose(numbers(data, "months", 12)[0], found)


def test_uneven_dates_are_said_to_be_so():
    data = panel(2)
    gaps = np.random.default_rng(0).integers(1, 20, PERIODS)
    data["when"] = (pd.Timestamp("2001-01-01") + pd.to_timedelta(gaps.cumsum(), "D"))[data.t]
    with pytest.warns(pw.PanelwiseWarning, match="Newey-West looks one step of 1 day away in 'when'.*'rank'"):
        pw.feols("y ~ x | id", data, panel=("id", "when"), vcov="NW")
    assert_allclose(numbers(data, "when", "rank")[0], numbers(data, "t")[0])


def test_an_ordered_category_without_rows_is_a_gap():
    data = panel(3).query("t != 7").assign(when=lambda f: SPELLINGS["ordered"][0][f.t])
    assert_allclose(numbers(data, "when")[0], numbers(data, "t")[0])


@pytest.mark.parametrize("kind", [pw.NeweyWest(40), pw.DriscollKraay(365), pw.Conley("lat", "lon", 9, lag=59)])
def test_a_lag_near_the_length_of_the_panel(kind):
    with pytest.warns(pw.PanelwiseWarning, match="long for 60 periods of 't'"):
        pw.feols("y ~ x | id", panel(4), panel=("id", "t"), vcov=kind)


@pytest.mark.parametrize(
    ("step", "message"), [("fortnight", "Cannot read"), (0, "Cannot read"), (2, "cannot step"), ("year", "same period")]
)
def test_a_step_that_does_not_fit(step, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols("y ~ l(x, 1)", panel(5).assign(when=lambda f: MONTHS[f.t]), panel=("id", "when", step))


def test_indicators_and_the_audit_follow_the_calendar():
    data = panel(6).query("t < 14").assign(when=lambda f: np.array(SPELLINGS["2000m3"][0])[f.t])
    by_text, by_count = (pw.feols(f"y ~ i({time}) | id", data) for time in ("when", "t"))
    assert_allclose(by_text.coef(), by_count.coef())
    data["d"] = 1.0 * (data.t > 3 + data.id)
    told = [pw.feols(f"y ~ d | id + {time}", data, cluster="id").audit("d", reps=9).cautions for time in ("when", "t")]
    assert [text.replace("when", "t") for text in told[0]] == told[1] != []
