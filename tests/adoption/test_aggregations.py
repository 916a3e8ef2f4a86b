"""Cells, subgroups, averages and samples, against means of explicit imputations and changes."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelwise as pw
from panelwise.cli import main

IDS = {"panel": ("unit", "t"), "first_treated": "first"}
METHODS = ["imputation", "group-time"]


def panel(dates=(3, 5, 6, np.inf), periods=8, each=5, seed=0):
    rng, first = np.random.default_rng(seed), np.tile(np.array(dates, float), each)
    unit, t = np.divmod(np.arange(len(first) * periods), periods)
    data = pd.DataFrame({"unit": unit, "t": t, "first": first[unit], "kind": unit % 3, "x": rng.normal(size=len(t))})
    return data.assign(y=rng.normal(size=len(t)) + (data.t - data["first"] + 1).clip(0))


def imputed(data):
    columns, is_treated = pd.get_dummies(data[["unit", "t"]].astype(str)).to_numpy(float), data.t >= data["first"]
    fitted = columns @ np.linalg.lstsq(columns[~is_treated], data.y[~is_treated], rcond=None)[0]
    return data.assign(effect=data.y - fitted)[is_treated]


def test_cells_and_subgroups_are_means_of_imputed_effects():
    data = panel()
    did, effects = pw.staggered("y ~ 1", data, **IDS), imputed(data)
    cells = effects.groupby(["first", "t"]).effect.mean()
    assert list(did.by("cell").coef().index) == [f"cell::{g:g}::{t}" for g, t in cells.index]
    assert_allclose(did.by("cell").coef(), cells)
    groups = did.by("subgroup", column="kind").with_vcov("CR3")
    assert_allclose(groups.coef(), effects.groupby("kind").effect.mean())
    changes = np.array([imputed(data[data.unit != one]).groupby("kind").effect.mean() for one in range(20)])
    changes -= groups.coef().to_numpy()
    assert_allclose(groups.vcov(), changes.T @ changes * 19 / 20)


@pytest.mark.parametrize("method", METHODS)
def test_balanced_event_times_keep_the_cohorts_that_reach_the_windows_end(method):
    did = pw.staggered("y ~ 1", panel(), **IDS, method=method)
    cells, events = did.by("cell").coef(), did.by("event", (0, 2), balanced=True)
    assert_allclose(events.coef(), [(cells[f"cell::3::{3 + e}"] + cells[f"cell::5::{5 + e}"]) / 2 for e in range(3)])
    mean, expected = did.average((0, 2), balanced=True), events.test("event::0 + event::1 + event::2 = 0")
    assert mean.coef().average == pytest.approx(events.coef().mean())
    assert mean.pvalue().average == pytest.approx(expected.pvalue)
    with pytest.raises(pw.PanelwiseError, match="No cohort"):
        did.by("event", (0, 6), balanced=True)
    assert "5, 6" in " ".join(did.average((0, 6)).cautions)


@pytest.mark.parametrize("method", METHODS)
def test_a_subset_and_a_split_are_the_filtered_frames(method):
    data = panel(each=9)
    parts = pw.staggered("y ~ x", data, **IDS, method=method, split="kind")
    assert isinstance(parts, pw.Fits) and len(parts) == 3 and "event" in pw.etable(parts.by("event"), "text").lower()
    expected = pw.staggered("y ~ x", data[data.kind == 1], **IDS, method=method).tidy()
    assert_allclose(parts["1"].tidy(), expected)
    assert_allclose(pw.staggered("y ~ x", data, **IDS, method=method, subset="kind == 1").tidy(), expected)


QUARTERS = pd.period_range("2001Q1", periods=8, freq="Q")
SPELLINGS = {
    "starts": QUARTERS.start_time,
    "ends": QUARTERS.end_time.normalize(),
    "periods": QUARTERS,
    "text": QUARTERS.start_time.strftime("%Y-%m-%d"),
    "names": QUARTERS.astype(str),
}


@pytest.mark.parametrize("adoption", SPELLINGS)
@pytest.mark.parametrize("time", SPELLINGS)
def test_time_and_adoption_in_any_two_spellings(time, adoption):
    data = panel()
    dated = data.assign(t=SPELLINGS[time][data.t], first=data["first"].map(dict(enumerate(SPELLINGS[adoption]))))
    if adoption == "ends" and time in ("starts", "text"):  # A row of 1 January comes before a law of 31 March.
        data["first"] += 1
    assert pw.staggered("y ~ 1", dated, **IDS).coef().overall == pytest.approx(imputed(data).effect.mean())


def test_an_absorbed_control_is_named_and_its_remedy_removes_the_bias():
    data = panel(each=40)
    data = data.assign(size=np.isfinite(data["first"]) + data.kind).eval("y = y + size * t")
    with pytest.warns(pw.PanelwiseWarning, match=r"size:C\(t\)"):
        pw.staggered("y ~ size", data, **IDS)
    found = pw.staggered("y ~ size:C(t)", data, **IDS).by("event", (0, 0)).tidy().iloc[0]
    assert found.lower < 1 < found.upper < 2


def test_a_period_without_outcomes_is_no_base():
    data = panel()
    data.loc[data.t == 4, "y"] = np.nan
    found, expected = (pw.staggered("y ~ 1", one, **IDS, method="group-time") for one in (data, data.dropna()))
    assert_allclose(found.by("cohort").tidy(), expected.by("cohort").tidy())
    assert len(found.by("cohort").coef()) == 3


@pytest.mark.parametrize("method", METHODS)
def test_the_detectable_slope_is_found_four_times_in_five(method):
    frames = [panel((5, 6, np.inf, np.inf), each=12, seed=seed) for seed in range(150)]

    def tested(data, slope=0):
        drifting = data.assign(y=data.y + slope * data.t * np.isfinite(data["first"]))
        return pw.staggered("y ~ 1", drifting, **IDS, method=method).pretrends()

    slope = np.sqrt(np.mean([tested(data).detectable_slope ** 2 for data in frames[:50]]))
    assert 0.7 < np.mean([tested(data, slope).pvalue < 0.05 for data in frames]) < 0.9  # Three standard errors.
    assert "are rejected" in str(tested(frames[0], 10 * slope))


@pytest.mark.parametrize("method", METHODS)
def test_a_monthly_panel_of_many_cohorts_takes_little_memory(method):
    data = panel([*range(30, 110, 2), *[np.inf] * 10], periods=132, each=1)
    tracemalloc.start()
    did = pw.staggered("y ~ 1", data, **IDS, method=method)
    assert did.se().overall > 0 and did.by("event", (-12, 12)).se().notna().all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


def test_the_command_line(tmp_path, capsys):
    (data := panel(each=9)).to_csv(path := tmp_path / "laws.csv", index=False)
    common = ["staggered", str(path), "y ~ x", "--panel", "unit,t", "--first-treated", "first", "--format", "json"]
    flags = "--method group-time --adjustment doubly-robust --effects average --window 0,2 --balanced --pretrends"
    with pytest.raises(SystemExit, match="0"):
        main([*common, *flags.split(), "--subset", "kind > 0"])
    found = json.loads(capsys.readouterr().out)
    did = pw.staggered("y ~ x", data, **IDS, method="group-time", adjustment="doubly robust", subset="kind > 0")
    assert found["coef"]["average"] == pytest.approx(did.average((0, 2), True).coef().average)
    assert found["adjustment"] == "doubly robust"
    assert found["pretrends"]["detectable_slope"] == pytest.approx(did.pretrends().detectable_slope)
