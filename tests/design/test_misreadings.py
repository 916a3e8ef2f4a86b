"""Formulas and data that could be read in two ways: the result is the one an economist means, or we say so."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from panels import expanded, messy_panel

import panelwise as pw


def coef(formula, data, **options):
    return pw.feols(formula, data, **options).coef().to_numpy()


@pytest.fixture
def rich(data):
    day = pd.to_datetime(data.year.astype(str))
    return data.assign(day=day, gap=data.z.where(data.year > 2000), k=data.firm % 4, tr=data.worker % 2)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I((x > 0) + (z > 0))", lambda d: 1 * (d.x > 0) + 1 * (d.z > 0)),
        ("I((x > 0) - (z > 0))", lambda d: 1 * (d.x > 0) - 1 * (d.z > 0)),
        ("I((x > 0) & (z > 0))", lambda d: 1 * ((d.x > 0) & (d.z > 0))),
        ("gap.fillna(0)", lambda d: d.gap.fillna(0)),
        ("gap.isna()", lambda d: 1 * d.gap.isna()),
        ("I(day >= '2002-01-01')", lambda d: 1 * (d.year >= 2002)),
        ("day.dt.year", lambda d: d.year),
        ("I(x^2)", lambda d: d.x**2),
        ("I(kind == 'a')", lambda d: 1 * (d.kind == "a")),
    ],
)
def test_an_expression_means_what_it_says(rich, term, column):
    by_hand = pw.feols("y ~ q | firm", rich.assign(q=column(rich)))
    fit = pw.feols(f"y ~ {term} | firm", rich)
    assert fit.nobs == by_hand.nobs
    assert_allclose(fit.coef(), by_hand.coef())
    assert_allclose(fit.predict(rich.iloc[[7, 3]]), by_hand.fitted().iloc[[7, 3]])


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("x + x^2", r"I\(x\*\*2\)"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("x + x:x", r"I\(x\*\*2\)"),
        ("factor(k)", r"C\("),
        ("i.k", r"C\(k\)|i\(k\)"),
        ("c.x#c.x", r"I\(x\*\*2\)"),
        ("day.dt.nothing", "day"),
        ("l(x, 1)", "panel="),
    ],
)
def test_other_habits_get_the_right_spelling(rich, term, hint):
    with pytest.raises(pw.PanelwiseError, match=hint) as caught:
        pw.feols(f"y ~ {term} | firm", rich)
    assert "_pw" not in str(caught.value)


def test_one_set_of_rows_defines_every_term(data):
    data = data.assign(b=1.0 * (data.kind == "b"), c=1.0 * (data.kind == "c"))
    used = data[pw.feols("y ~ x | worker", data).sample]
    right = coef("v ~ u + b + c | worker", used.assign(u=used.x / used.x.std(), v=used.y / used.y.std()))
    assert_allclose(coef("I(y / y.std()) ~ I(x / x.std()) + kind | worker", data), right)
    assert_allclose(coef("I(y / y.std()) ~ I(x / x.std()) + b + c | worker", data), right)


def test_statistics_count_frequency_weights(data):
    formula = "scale(y) ~ scale(x) + bs(z, df=4) + I(w - w.median())"
    assert_allclose(coef(formula, data, weights="f", weights_type="fweights"), coef(formula, expanded(data)))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "scale(x)", "poly(x, 2)", "I(x > x.quantile(0.3))"])
def test_predict_keeps_the_fits_statistics(data, term):
    fit = pw.feols(f"y ~ {term} | firm", data)
    assert_allclose(fit.predict(data.iloc[[7]]), fit.fitted().iloc[[7]])


def test_predict_refuses_what_depends_on_other_rows(data):
    with pytest.raises(pw.PanelwiseError, match="depends on the other rows"):
        pw.feols("y ~ x.rank() | firm", data).predict(data.head())


@pytest.mark.parametrize(("fitted", "new"), [("category", int), (int, "category"), ("category", float), (int, "Int8")])
def test_predict_keeps_the_fits_types(rich, fitted, new):
    fit = pw.feols("y ~ x + k | firm", rich.assign(k=rich.year % 4).astype({"k": fitted}))
    assert_allclose(fit.predict(rich.assign(k=rich.year % 4).astype({"k": new})), fit.fitted())


def test_an_empty_cell(rich):
    fit = pw.feols("y ~ kind * C(year) | firm", rich[~((rich.kind == "c") & (rich.year == 2004))])
    assert fit.omitted == {"kind[T.c]:C(year)[T.2004]": "zero in every row"}
    assert fit.predict(rich.head(1).assign(kind="c", year=2004)).isna().all()
    assert fit.predict(rich.head(1).assign(kind="c", year=2003)).notna().all()


@pytest.mark.parametrize(
    "term", ["C(year, Treatment(2002)):tr", "i(year, tr, ref=2002)", "tr:C(year, Treatment(2002))"]
)
def test_the_stated_reference_is_the_one_left_out(rich, term):
    by_hand = rich.assign(**{f"e{year}": (rich.year == year) * rich.tr for year in range(2000, 2005)})
    right = coef("y ~ e2000 + e2001 + e2003 + e2004 | worker + year", by_hand)
    assert_allclose(coef(f"y ~ {term} | worker + year", rich), right)


def test_a_further_omitted_level_is_a_caution(rich):
    fit = pw.feols("y ~ i(age, ref=0) | worker + year", rich.assign(age=rich.year - 2000 - rich.tr))
    assert any("changes the meaning" in caution for caution in fit.cautions)


def test_labels_with_brackets(data):
    data = data.assign(kind=data.kind.map({"a": "(0, 10]", "b": "(10, 20]", "c": "(20, 30]"}))
    fit = pw.feols("y ~ C(kind, Treatment('(10, 20]'))", data)
    assert len(fit.coef()) == 3
    assert fit.test(fit.coef().index[1:]).statistic == fit.test(list(fit.coef().index[1:])).statistic


def test_a_failed_draw_is_left_out_whole(data):
    data = data.assign(kind=np.where(data.region == 3, "a", np.where(data.z > 0.5, "b", "c")))
    data = data.assign(y=data.y + 50 * (data.kind != "a"))
    result = pw.bootstrap(lambda d: pw.feols("y ~ kind", d), data, cluster="region", reps=49, seed=1)
    assert result.failed > 0 and result.tidy().se["kind[T.c]"] < 1


@pytest.mark.parametrize("cluster", ["year", "year^kind"])
def test_the_bootstrap_leaves_a_column_that_is_read(data, cluster):
    with pytest.warns(pw.PanelwiseWarning, match="reads the values of 'year'"):
        result = pw.bootstrap(lambda d: d.year.mean(), data, cluster=cluster, reps=19, seed=1)
    assert np.min(result.draws) >= 2000


def test_fits_from_threads_change_no_filter(data):
    before, shared = list(warnings.filters), pw.feols("y ~ log(w) + C(kind) | worker", data)

    def work(_):
        return pw.feols("y ~ log(w) + C(kind) | worker", data).se(), shared.with_vcov("CR2", "firm").se()

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(24)))
    assert warnings.filters == before
    assert all(np.array_equal(each, found[0]) for each in found)


@pytest.mark.parametrize("kind", [pl.Int128, pl.UInt8, pl.Decimal(20, 0), pl.Float32])
def test_any_column_type(data, kind):
    frame = pl.from_pandas(data).with_columns(pl.col("worker", "f").cast(kind))
    assert_allclose(coef("y ~ x + f | worker", frame), coef("y ~ x + f | worker", data))


def test_polars_categories_do_not_follow_the_rows(data):
    frame = pl.from_pandas(data.assign(kind="only here " + data.kind)).sort("kind", descending=True)
    fit = pw.feols("y ~ kind", frame.with_columns(pl.col("kind").cast(pl.Categorical)))
    assert list(fit.coef().index[1:]) == ["kind[T.only here b]", "kind[T.only here c]"]


@pytest.mark.parametrize("hold", [pl.DataFrame, pa.table, lambda arrays: pd.DataFrame(arrays, copy=False)])
@pytest.mark.parametrize("rows", [240, 600_000])
def test_later_edits_reach_no_result(hold, rows):
    data = messy_panel(rows=rows).astype({"worker": "int32"})
    arrays = {name: data[name].to_numpy().copy() for name in ("y", "x", "worker", "firm", "w")}
    fit, right = (pw.feols("y ~ x | worker", frame, weights="w") for frame in (hold(arrays), data))
    for values in arrays.values():
        values[:] = np.roll(values, 1)
    assert_allclose(fit.with_vcov(cluster="worker").se(), right.with_vcov(cluster="worker").se())
    assert_allclose(fit.fitted(), right.fitted())
    try:
        assert_allclose(fit.with_vcov(cluster="firm").se(), right.with_vcov(cluster="firm").se())
    except pw.PanelwiseError as error:
        assert rows > 240 and "has been edited" in str(error)


@pytest.mark.parametrize("order", ["C", "F"])
def test_later_edits_to_a_borrowed_matrix(order):
    data = messy_panel(rows=50_000)[["y", "x", "worker", "firm"]]
    matrix = np.array(data, float, order=order)
    fit = pw.feols("y ~ x | worker", pd.DataFrame(matrix, columns=data.columns, copy=False))
    matrix[:] = np.roll(matrix, 1, axis=0)
    assert_allclose(fit.with_vcov(cluster="firm").se(), pw.feols("y ~ x | worker", data, cluster="firm").se())


def test_a_reference_that_is_estimated_keeps_its_place(data):
    stated, plain = (pw.feols(f"y ~ {factor}:x", data) for factor in ("C(kind, Treatment('a'))", "C(kind)"))
    assert_allclose(stated.tidy(), plain.tidy())
    assert any("is the stated reference, but is estimated" in caution for caution in stated.cautions)


BORROWED = {
    "signs": lambda codes: (
        values := 1.0 * codes,
        pd.Series(values, copy=False),
        lambda: np.negative.at(values, [5, 9]),
    ),
    "one swap": lambda codes: (codes, pd.Series(codes, copy=False), lambda: codes.put([1, 1025], codes[[1025, 1]])),
    "transposed": lambda codes: (
        both := np.array([codes, codes]),
        pd.DataFrame(both.T, copy=False)[0],
        lambda: both.put(0, 7),
    ),
    **{
        kind: lambda codes, kind=kind: (
            own := pd.array(codes, kind),
            pd.Series(own, copy=False),
            lambda: own.__setitem__(0, 7),
        )
        for kind in ("category", "Int64", "int64[pyarrow]")
    },
    "objects": lambda codes: (
        own := codes.astype(object),
        pd.Series(own, dtype=object, copy=False),
        lambda: own.put(0, 7),
    ),
    "dates": lambda codes: (own := codes.astype("M8[s]"), pd.Series(own, copy=False), lambda: own.put(0, own[7])),
}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", BORROWED)
def test_any_edit_of_any_borrowed_column_is_noticed_or_harmless(kind, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr("panelwise.design.snapshot._MOST_COPIED_BYTES", 0)
    y, codes = np.random.default_rng(0).normal(size=60_000), np.arange(60_000) % 30
    right = pw.feols("y ~ 1", pd.DataFrame({"y": y, "g": codes}), cluster="g").se()
    _, column, edit = BORROWED[kind](codes)
    fit = pw.feols("y ~ 1", pd.DataFrame({"y": y, "g": column}, copy=False))
    assert_allclose(pickle.loads(pickle.dumps(fit)).with_vcov(cluster="g").se(), right, rtol=1e-12)
    edit()
    try:
        assert_allclose(fit.with_vcov(cluster="g").se(), right, rtol=1e-12)
    except pw.PanelwiseError as error:
        assert "has been edited" in str(error)
