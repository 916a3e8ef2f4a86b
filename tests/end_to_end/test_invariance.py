"""What must not change a result."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import messy_panel

import panelwise as pw

FORMULA = "y ~ x + z | worker + firm + year"


def statistics(data, formula=FORMULA, **options):
    fit = pw.feols(formula, data, **({"cluster": "firm"} | options))
    return np.array([fit.with_vcov(kind).tstat()[["x", "z"]] for kind in ("iid", "HC3", "CR1", "CR2", "CR3")])


@pytest.mark.parametrize("seed", range(3))
def test_row_order_and_index(seed):
    data = messy_panel(seed)
    shuffled = data.sample(frac=1, random_state=seed).set_axis(np.arange(len(data)) // 3)
    assert_allclose(statistics(shuffled, weights="w"), statistics(data, weights="w"), rtol=1e-9)
    assert_allclose(statistics(data.set_index(["worker", "year"])), statistics(data), rtol=1e-9)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: -ids - 5,
        lambda ids: ids + 2**62,
        lambda ids: ids.astype("uint64") + np.uint64(2**63),
        lambda ids: (ids - 35) * 2**56,
        lambda ids: ids / 8,
        lambda ids: "id" + ids.astype(str),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype("int64[pyarrow]"),
        lambda ids: ids.map(lambda value: value if value % 2 else str(value)),
        lambda ids: pd.to_datetime(ids, unit="D"),
        lambda ids: ids.map(lambda value: datetime.date(1900 + value, 1, 1)),
        lambda ids: pd.Categorical(ids, np.arange(200)[::-1]),
    ],
)
def test_relabelled_ids(data, relabel):
    assert_allclose(
        statistics(data.assign(worker=relabel(data.worker), firm=relabel(data.firm))), statistics(data), rtol=1e-9
    )


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + z"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_scale_and_shift(data, formula, scale, shift):
    moved = data.assign(x=data.x * scale + shift, y=data.y / scale + shift, w=data.w * scale)
    assert_allclose(statistics(moved, formula, weights="w"), statistics(data, formula, weights="w"), rtol=1e-6)


def test_large_part_between_levels(data):
    assert_allclose(
        statistics(data.assign(x=data.x + 1e5 * data.worker + 1e5 * data.firm)), statistics(data), rtol=1e-6
    )


def test_nearly_collinear_powers(data):
    fit = pw.feols("y ~ x + year + I(year**2) | worker", data, cluster="firm")
    centred = pw.feols("y ~ x + year + I(year**2) | worker", data.assign(year=data.year - 2002), cluster="firm")
    assert_allclose(fit.tstat().iloc[[0, 2]], centred.tstat().iloc[[0, 2]], rtol=1e-7)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32", "Int64", "Float64", "double[pyarrow]", "object"])
def test_number_types(data, dtype):
    data = data.assign(x=(data.x.abs() * 20).round(), z=data.z > 0.5)
    formula = "y ~ x + z + I(x * x) | worker"
    assert_allclose(
        statistics(data.astype({"x": dtype}), formula), statistics(data.astype({"z": float}), formula), rtol=1e-12
    )


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda data: pl.from_pandas(data).lazy()])
def test_other_frames(data, convert):
    data = data.assign(
        x=data.x.mask(data.index == 3), worker=(data.worker + 2**60).astype("Int64").mask(data.index == 5)
    )
    data["firm"] = ("f" + data.firm.astype(str)).astype("category")
    formula = "y ~ x + z + kind | worker + year"
    assert_allclose(statistics(convert(data), formula), statistics(data, formula), rtol=1e-12)
    assert_allclose(pw.feols(formula, convert(data)).predict(convert(data)), pw.feols(formula, data).predict(data))


def test_singletons_do_not_move_cr2(data):
    kept, dropped = (
        pw.feols("y ~ x | worker", data, vcov="CR2", cluster="worker", singletons=s) for s in ("keep", "drop")
    )
    assert kept.nobs > dropped.nobs
    assert_allclose(kept.tidy(), dropped.tidy(), rtol=1e-9)


def test_threads_do_not_matter(monkeypatch):
    data, results = messy_panel(rows=210_000, workers=30_000, firms=700, regions=30), []
    for threads in ("1", "3"):
        monkeypatch.setenv("PANELWISE_NUM_THREADS", threads)
        hard, fit = pw.feols(FORMULA, data, cluster="firm"), pw.feols("y ~ x | worker + year", data, cluster="region")
        draws = fit.wild_bootstrap("x = 1", seed=1).draws, fit.bootstrap(seed=1).draws, fit.audit("x", reps=200).size
        results.append([hard.vcov(), *draws])
    for one, three in zip(*results, strict=True):
        assert_array_equal(one, three)


def test_results_are_cut_off_from_the_data_and_the_user(data):
    original = data.copy()
    fit = pw.feols(FORMULA, data, weights="w", cluster="firm")
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, ["y", "x", "w", "worker", "region"]] = 1
    for returned in (fit.coef(), fit.vcov(), fit.resid(), fit.fixef()["firm"]):
        returned.iloc[0] = 0
    fit.sample[:] = False
    fresh = pw.feols(FORMULA, original, weights="w", cluster="firm")
    assert str(fit.with_vcov("CR2", "region")) == str(fresh.with_vcov("CR2", "region"))
    assert_array_equal([fit.resid(), fit.fitted()], [fresh.resid(), fresh.fitted()])
    with pytest.raises(AttributeError):
        fit.nobs = 1


def test_pickles_in_a_new_process(data):
    fit = pw.feols("y ~ scale(x) + C(kind) | worker + firm", data, cluster="firm", vcov="CR2")
    others = [fit.wild_bootstrap("scale(x)", seed=0), fit.bootstrap(reps=20, seed=0), fit.audit("scale(x)", reps=50)]
    results = [
        fit,
        *others,
        pw.singleton_gmm("y ~ x | worker", data),
        pw.bootstrap(lambda d: d.y.mean(), data, reps=9, seed=0),
    ]
    report = "ascii([results, results[0].with_vcov('CR3', 'region'), results[0].predict(data).sum()])"
    script = f"import pickle, sys; results, data = pickle.load(sys.stdin.buffer); print({report})"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps((results, data)), capture_output=True, check=True
    )
    assert done.stdout.decode().split() == eval(report).split()
