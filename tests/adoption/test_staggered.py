"""What a user of `staggered` is told, and what the result can do."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import policy

import panelwise as pw
from panelwise.cli import main
from panelwise.inference.linear.student_rules import hansen_rule
from panelwise.inference.randomization.assignment import StatedDesign

IDS = ("state", "year")


def laws(states=12, dates=(3, 3, 4, 5, 5), periods=8, seed=0):
    data = policy(states, 0, periods, seed=seed).eval("year = year + 2000").drop(columns="d")
    data["first"] = data.state.map(dict(enumerate(dates))) + 2000
    return data.assign(law=1 * (data.year >= data["first"]), region=data.state // 3)


def events(data, **options):
    return pw.staggered("y ~ 1", data, panel=IDS, **(options or {"first_treated": "first"})).by("event").tidy()


@pytest.mark.parametrize("never", [0, -1, 9999, np.inf, 2008])
def test_every_code_for_never_is_read_and_stated(never):
    data = laws().fillna({"first": never})
    assert_allclose(events(data), events(data, treated="law"))
    assert f"never treated: first = {never}" in str(pw.staggered("y ~ 1", data, panel=IDS, first_treated="first"))


@pytest.mark.parametrize(("start", "reading"), [(1, "never treated"), (0, "a period"), (-2, "a period")])
def test_a_zero_that_could_mean_either(start, reading):
    data = laws().eval(f"year = year - 2000 + {start}\nfirst = first - 2000 + {start}").fillna({"first": 0})
    with pytest.warns(pw.PanelwiseWarning, match=f"first = 0 is read as {reading}"):
        pw.staggered("y ~ 1", data, panel=IDS, first_treated="first")


def test_dates_and_adoption_in_a_period_without_rows():
    data = laws().query("year != 2004")
    dated = data.assign(
        **{name: pd.to_datetime({"year": data[name], "month": 7, "day": 1}) for name in ("year", "first")}
    )
    assert_allclose(events(dated), expected := events(data))
    assert "cohort::2004" in pw.staggered("y ~ 1", data, panel=IDS, first_treated="first").by("cohort").coef()
    assert expected.index[-1] == "event::4"


@pytest.mark.parametrize("method", ["imputation", "group-time"])
def test_always_treated_units_and_periods_without_controls_are_counted(method):
    data = laws(8, (-5, 0, 3, 3, 4, 4, 6, 6))
    did = pw.staggered("y ~ 1", data, panel=IDS, treated="law", method=method)
    assert_allclose(
        did.tidy(),
        pw.staggered("y ~ 1", data.query("state > 1 and year < 2006"), panel=IDS, treated="law", method=method).tidy(),
    )
    assert all(
        words in str(did) for words in ("2 units (16 rows), always treated", "12 treated rows with no", "N = 36")
    )
    assert did.by("period").omitted["period::2007"] == "no untreated rows to compare with"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("law = law * (year != 2006)", {}, "For state = 0, law switches off"),
        ("law = law * (1 + (state == 2))", {}, "is 2 for state = 2"),
        ("law = 0", {}, "no unit is treated"),
        ("law = year > 2003", {}, "No effect is identified"),
        ("law = law", {"cluster": "year"}, "must lie within one level of year"),
        ("law = law", {"comparison": "never"}, "every untreated row"),
        ("law = law", {"first_treated": "first"}, "Give one of"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.staggered("y ~ 1", laws().eval(change), panel=IDS, treated="law", **options)


@pytest.mark.parametrize("vcov", ["hansen", "CR3", "analytic"])
def test_a_lone_cohort_is_doubted_alone(vcov):
    cohorts = pw.staggered("y ~ 1", laws(), panel=IDS, treated="law", vcov=vcov).by("cohort")
    assert "without state = 2 (cohort::2004)" in " ".join(cohorts.cautions)
    assert not (cohorts.se() < 1e-6).any() and cohorts.se().drop("cohort::2004").notna().all()
    assert "Not identified" not in " ".join(cohorts.test("cohort::2003").cautions)


def test_the_analytic_errors_say_where_they_fail():
    def told(data):
        return " ".join(pw.staggered("y ~ 1", data, panel=IDS, treated="law", vcov="analytic").cautions)

    assert "the analytic method's 5% test rejects about" in told(laws(40, (2, 3, 4, 5, 6)))
    assert told(laws(300, (3, 5) * 70)) == ""


@pytest.mark.parametrize("method", ["imputation", "group-time"])
def test_randomization_and_placebo_laws_against_refits(method):
    data = laws(6, (3, 3, 5))

    def fitted(frame):
        return pw.staggered("y ~ 1", frame, panel=IDS, first_treated="first", method=method)

    did, permutations = fitted(data), sorted(set(itertools.permutations([2003, 2003, 2005, 9999, 9999, 9999])))
    refits = [
        fitted(data.assign(y=data.y - did.coef().overall * data.law, first=np.take(permute, data.state)))
        for permute in permutations
    ]
    found = did.randomization_test("overall", null=did.coef().overall)
    assert_allclose(np.sort(found.draws), sorted(one.tstat().overall for one in refits), atol=1e-9)
    assert did.audit().placebo["Hansen"] == np.mean([one.pvalue().overall < 0.05 for one in refits])
    model, row = did._randomizable(), np.ones((1, 1))
    permuter = model.permuter(row, 0, model.assignment(row, StatedDesign())).for_placebos()
    rule = hansen_rule(permuter.permute(np.searchsorted([2003, 2005, 9999], permutations)).moments(1), 1.0)
    assert_allclose(
        np.transpose([rule.dof, rule.scale]), [one.tidy().loc["overall", ["dof", "scale"]] for one in refits]
    )


def test_one_cohort_gets_all_that_the_two_way_fit_gets():
    data = laws(20, (3,) * 4 + (5,) * 4)
    one = pw.staggered("y ~ 1", data.query("first != 2005"), panel=IDS, treated="law")
    two_way = pw.feols("y ~ law | state + year", data.query("first != 2005"), cluster="state", vcov="hansen")
    assert_allclose(one.tidy(), two_way.tidy())
    assert one.worst_case(variance_ratio=9).pvalue == pytest.approx(
        two_way.worst_case("law", variance_ratio=9).pvalue, rel=1e-4
    )
    mean = "(" + " + ".join(f"event::{at}" for at in range(5)) + ")/5"
    assert one.by("event").test(mean).pvalue == pytest.approx(one.pvalue().overall)
    assert_allclose(one.audit().size.loc["Hansen"], two_way.audit("law").size.loc["Hansen"], atol=1e-6)


@pytest.mark.parametrize("method", ["imputation", "group-time"])
def test_pretrends_see_a_large_trend_with_five_treated_clusters(method):
    data = laws(50, (6, 6, 7, 8, 8), 10)
    flat, rising = (
        pw.staggered("y ~ 1", frame, panel=IDS, treated="law", method=method).pretrends()
        for frame in (data, data.assign(y=data.y + data.year * (data.state < 5)))
    )
    assert rising.pvalue < 0.01 < 0.05 < flat.pvalue


@pytest.mark.parametrize(("dates", "first_lead"), [((2, 3, 4, 5, 6), -3), ((1, 1, 6, 6), -1), ((7, 7, 7), -5)])
def test_the_default_leads_rest_on_no_single_cluster(dates, first_lead):
    table = events(laws(12, dates))
    assert table.index[0] == f"event::{first_lead}"
    assert table.se[:"event::0"].notna().all()


@pytest.mark.parametrize("method", ["imputation", "group-time"])
def test_anticipation_moves_the_test_of_pretrends_as_earlier_adoption_would(method):
    data, options = laws(20, (4, 5, 6, 7, 7), 9), {"panel": IDS, "first_treated": "first", "method": method}
    anticipated = pw.staggered("y ~ 1", data, anticipation=1, **options).pretrends()
    earlier = pw.staggered("y ~ 1", data.eval("first = first - 1"), **options).pretrends()
    assert (anticipated.pvalue, *anticipated.df) == pytest.approx((earlier.pvalue, *earlier.df))


@pytest.mark.parametrize("dates", [(6, 7), (1, 2) * 6], ids=["seldom on", "mostly on"])
def test_the_two_way_fit_knows_a_staggered_dummy_however_often_it_is_on(dates):
    data = laws(12, dates)
    told = [pw.feols(f"y ~ {term} | state + year", data, cluster="state").cautions for term in ("law", "I(law + 1)")]
    assert ["is staggered" in " ".join(cautions) for cautions in told] == [True, False]


def test_the_two_way_fit_gives_the_call_and_the_audit_sees_regions():
    data = laws(24, (3, 3, 3, 5, 5, 5, 5, 5, 5))
    (caution,) = [text for text in pw.feols("y ~ law | state + year", data).cautions if "staggered" in text]
    did = eval(caution.split("Use ")[1][:-1], {"pw": pw, "data": data})
    assert did.audit().coarser == "region"
    assert did.with_vcov(cluster="region").n_clusters == {"region": 8}
    assert str(pickle.loads(pickle.dumps(did))) == str(did)
    assert not pw.feols("y ~ law | state + year", laws(60, (3,) * 30).drop([3, 11])).cautions


def test_on_the_command_line(tmp_path, capsys):
    laws().to_csv(file := tmp_path / "laws.csv", index=False)
    line = ["staggered", str(file), "y ~ 1", "--treated", "law", "--panel", "state,year", "--window=-2,2"]
    extras = ["--pretrends", "--bacon", "--worst-case", "event::0", "--randomization", "event::0", "--reps", "19"]
    for kind in ("table", "csv", "json"):
        with pytest.raises(SystemExit) as ended:
            main([*line, *extras, "--format", kind, *(["--plot", str(tmp_path / "events.png")] * (kind == "csv"))])
        assert not ended.value.code
        printed = capsys.readouterr().out
    expected = pw.staggered("y ~ 1", laws(), panel=IDS, treated="law").by("event", (-2, 2))
    assert json.loads(printed)["se"] == pytest.approx(expected.se().to_dict())
    assert (tmp_path / "events.png").stat().st_size > 5_000
