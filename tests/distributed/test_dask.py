"""Dask against memory, on a real local cluster with worker processes."""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from panels import messy_panel

import panelwise as pw

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("client")]
_folders = []
KINDS = ("iid", "HC1", "CR1")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="module")
def panel():
    data = messy_panel(rows=3000, workers=1100, firms=500, regions=9)
    data.loc[data.index % 97 == 0, "x"] = np.nan
    data.loc[data.index % 89 == 0, "w"] = 0
    return data.assign(d=1.0 * ((data.region > 5) & (data.year > 2002)), name="r" + data.region.astype(str))


def both(formula, data, partitions=5, **options):
    """From Parquet files with columns that the model does not use, which Dask would merge by what is selected."""
    _folders.append(folder := tempfile.TemporaryDirectory())
    dd.from_pandas(data, partitions).to_parquet(folder.name)
    return pw.feols(formula, dd.read_parquet(folder.name), **options), pw.feols(formula, data, **options)


def assert_same(spread, local, kinds=KINDS):
    for kind in kinds:
        one, other = spread.with_vcov(kind), local.with_vcov(kind)
        assert_allclose(
            [one.coef(), one.se(), one.dof()], [other.coef(), other.se(), other.dof()], rtol=1e-8, err_msg=kind
        )
    assert str(spread) == str(local)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + kind + C(year):z", {"cluster": "firm"}),
        ("y ~ x + log(f + 1) | name + year^kind", {"cluster": "worker", "weights": "w"}),
        ("y ~ x + z + region | worker + firm + year", {"cluster": ["firm", "year"]}),
        ("y ~ x + C(kind) | year + firm + worker", {"cluster": "firm", "weights": "f", "weights_type": "fweights"}),
        ("y ~ x | worker^kind + year + name^year", {"cluster": "worker", "singletons": "keep", "weights": "w"}),
    ],
)
def test_equals_memory(panel, formula, options):
    spread, local = both(formula, panel, **options)
    assert_same(spread, local)
    assert (spread.sample.compute().to_numpy() == local.sample).all()
    for method in ("resid", "fitted"):
        pd.testing.assert_series_equal(getattr(spread, method)().compute(), getattr(local, method)(), atol=1e-7)
    assert_allclose(spread.predict(dd.from_pandas(panel, 2)).compute(), local.predict(panel), atol=1e-6)


@pytest.mark.parametrize(
    ("effects", "cluster"),
    [("name + year", "name"), ("worker + year", "worker"), ("worker + region^year + kind", "name")],
)
def test_inference_where_the_large_effects_are_nested(panel, effects, cluster):
    spread, local = both(
        f"y ~ d + x | {effects}" if "^" not in effects else f"y ~ z + x | {effects}",
        panel,
        cluster=cluster,
        weights="w",
    )
    assert_same(spread, local, ("CR2", "CR3", "moulton", "hansen"))
    term = local.coef().index[0]
    wild = [fit.wild_bootstrap(term, reps=199, seed=1, residuals="jackknife") for fit in (spread, local)]
    assert_allclose(*([result.pvalue, *result.ci] for result in wild), rtol=1e-7)
    audits = [fit.audit(term, reps=1000) for fit in (spread, local)]
    assert_allclose(audits[0].table, audits[1].table.drop("HC3"), rtol=1e-7)
    gap, error = (audits[0].size - audits[1].size.drop("HC3")).abs(), audits[1].size_error.drop("HC3")
    assert (gap < 4.5 * np.sqrt(2) * error + 1e-7).all(axis=None)
    pd.testing.assert_frame_equal(*(audit.diagnosis.clusters for audit in audits), check_index_type=False)
    assert_allclose(spread.conventions(term)["se"], local.conventions(term)["se"], rtol=1e-8)


def test_errors_that_depend_on_time(panel):
    for formula in ("y ~ x | worker + firm", "y ~ x | name"):
        spread, local = both(formula, panel, panel=("worker", "year"), weights="w")
        assert_same(spread, local, ["DK"])
    for kind in ("NW", pw.Conley("z", "w", 50)):
        with pytest.raises(pw.PanelwiseError, match="not available on a Dask frame"):
            spread.with_vcov(kind)


def test_another_cluster_and_sums_that_are_shuffled(panel, monkeypatch):
    monkeypatch.setattr("panelwise.distributed.dask_level_counts.GATHERED_ROWS", 0)
    spread, local = both("y ~ x | worker + year", panel)
    assert_same(*(fit.with_vcov("CR1", ["firm", "name"]) for fit in (spread, local)), kinds=["CR1"])
    assert_allclose(spread.fixef()["worker"].compute().sort_index(), local.fixef()["worker"], atol=1e-8)
    with pytest.raises(pw.PanelwiseError, match="change the sample"):
        both("y ~ z | worker", panel)[0].with_vcov("CR1", "x")


def test_partitions_that_are_empty_or_typed_differently(panel):
    data = panel.sort_values("kind").reset_index(drop=True).assign(worker=lambda d: d.worker.where(d.index != 5))
    pieces = [data[:900], data[:0], data[900:901], data[901:]]
    pieces = [
        piece.astype({"kind": "category", "name": "category"} | ({"worker": int} if at else {}))
        for at, piece in enumerate(pieces)
    ]
    frame = dd.from_map(lambda at: pieces[at], range(4), meta=pieces[0][:0], enforce_metadata=False)
    for formula in ("y ~ x + kind | worker + name", "y ~ x + kind | name"):
        assert_same(pw.feols(formula, frame, cluster="name"), pw.feols(formula, data, cluster="name"))


@pytest.mark.parametrize("partitions", [1, 9])
@pytest.mark.parametrize("effects", ["name + year", "worker + firm"])
def test_any_number_of_partitions(panel, effects, partitions):
    assert_same(*both(f"y ~ x + kind | {effects}", panel, partitions, cluster="name"))


@pytest.mark.parametrize("effects", ["name + year", "worker + firm"])
def test_a_frame_whose_rows_come_in_another_order_each_time(panel, effects):
    frame = dd.from_pandas(panel, 4).shuffle("firm").map_partitions(lambda part: part.sample(frac=1), meta=panel[:0])
    spread, local = (pw.feols(f"y ~ x | {effects}", data) for data in (frame, panel))
    assert_allclose(spread.with_vcov(cluster="region").se(), local.with_vcov(cluster="region").se())
    with pytest.warns(pw.PanelwiseWarning, match="persist"):
        residuals = spread.resid().compute().sort_index()
    pd.testing.assert_series_equal(residuals, local.resid(), atol=1e-7)


def test_files_that_change_after_the_fit(panel, tmp_path):
    panel.to_csv(tmp_path / "panel.csv", index=False)
    fit = pw.feols("y ~ x | year", dd.read_csv(tmp_path / "panel.csv"))
    panel[::-1].to_csv(tmp_path / "panel.csv", index=False)
    with pytest.raises(pw.PanelwiseError, match="no longer gives the rows"):
        fit.with_vcov(cluster="region")


@pytest.mark.parametrize("kept", [slice(1, None), slice(1, 2)])
def test_the_audit_looks_past_empty_partitions(kept):
    data = pw.studies.policy_panel(seed=14)
    parts = [data[:0]] * 9
    parts[kept] = [data.loc[part] for part in np.array_split(data.index, len(parts[kept]))]
    fit = pw.feols("y ~ treated + x | firm + year", dd.from_map(lambda at: parts[at], range(9)), cluster="firm")
    assert fit.audit("treated", reps=10).coarser == "state"


def test_gmm(panel):
    formula = "y ~ x + z + region | worker + year"
    spread, local = pw.singleton_gmm(formula, dd.from_pandas(panel, 4)), pw.singleton_gmm(formula, panel)
    assert_allclose(spread.tidy(), local.tidy(), rtol=1e-8, atol=1e-200)
    assert (str(spread), spread.sample.sum().compute()) == (str(local), local.nobs)


def test_refusals_and_bad_values(panel):
    frame = dd.from_pandas(panel, 3)
    fit = pw.feols("y ~ x | worker + firm", frame, cluster="firm")
    for refused in (
        fit.leverage,
        lambda: fit.with_vcov("HC3"),
        lambda: fit.with_vcov("CR2"),
        lambda: fit.wild_bootstrap("x"),
    ):
        with pytest.raises(pw.PanelwiseError, match="not available on a Dask frame"):
            refused()
    for term in ("scale(x)", "I(x - x.mean())", "np.cumsum(x)"):
        with pytest.raises(pw.PanelwiseError, match="depend on other rows"):
            pw.feols(f"y ~ {term} | worker", frame)
    with pytest.raises(pw.PanelwiseError, match="'z' is inf in row 7 of partition 1"):
        pw.feols("y ~ z | worker", dd.from_pandas(panel.assign(z=panel.z.mask(panel.index == 1007, np.inf)), 3))
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@pytest.mark.parametrize("joins", [False, True])
def test_command_line_on_a_folder(panel, client, tmp_path, joins):
    dd.from_pandas(panel, 3).to_parquet(tmp_path)
    arguments = [
        "fit",
        tmp_path,
        "y ~ x | worker + year",
        "-c",
        "name",
        "--format",
        "json",
        *["--scheduler", client.scheduler.address] * joins,
    ]
    done = subprocess.run([sys.executable, "-m", "panelwise", *arguments], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert json.loads(done.stdout)["se"]["x"] == pytest.approx(
        pw.feols("y ~ x | worker + year", panel, cluster="name").se()["x"], rel=1e-8
    )


def test_a_worker_killed_in_mid_fit(panel, client, monkeypatch):
    from panelwise.distributed import spread

    compute, passes = spread.compute, []

    def fatal(task):
        passes.append(task)
        if len(passes) in (2, 14):  # during the shuffle, and while the effects are solved
            client.wait_for_workers(2)
            victim, futures = min(client.run(os.getpid).values()), client.compute(task)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))  # On Windows, SIGTERM kills at once.
            return client.gather(futures)
        return compute(task)

    monkeypatch.setattr(spread, "compute", fatal)
    assert_same(*both("y ~ x + z | worker + firm + year", panel, cluster="firm"), kinds=["CR1"])
    assert len(passes) > 14


@pytest.mark.parametrize("formula", ["y ~ i(year, d, ref=2003) + i(kind) | firm", "y ~ 1 | worker + year"])
def test_models_of_papers(panel, formula):
    spread, local = both(formula, panel, cluster="region")
    assert_same(spread, local)
    assert_allclose(spread.resid().compute().sort_index(), local.resid(), atol=1e-7)


def test_several_models(panel):
    for spread, local in zip(*(fits.values() for fits in both("y + z ~ sw(x, d) | firm", panel)), strict=True):
        assert str(spread) == str(local)


@pytest.mark.parametrize("formula", ["y ~ l(x, 1)", "y ~ x | firm[z]", "y ~ I(x - x.mean())", "y ~ x.rank()"])
def test_nothing_is_computed_by_partition_that_needs_other_rows(panel, formula):
    with pytest.raises(pw.PanelwiseError, match="Dask"):
        pw.feols(formula, dd.from_pandas(panel, 3), panel=("worker", "year"))


@pytest.mark.parametrize("vcov", KINDS)
def test_instruments(panel, vcov):
    spread, local = both("y ~ d | worker + year | x ~ z + w", panel, cluster="region", vcov=vcov)
    assert str(spread) == str(local) and str(spread.instruments()) == str(local.instruments())


def test_two_spellings_across_partitions(panel):
    halves = [panel[:1500], panel[1500:].astype({"firm": str})]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(
            lambda at: halves[at], [0, 1], meta=panel[:0].astype({"firm": object}), enforce_metadata=False
        )
    with pytest.raises(pw.PanelwiseError, match="both as a value and as the text"):
        pw.feols("y ~ x | firm", frame)
    fit, _ = both("y ~ x", panel.assign(name=panel.name.mask(panel.index == 5, "R3")), cluster="name")
    assert "letter case" in fit.cautions[0]


def test_two_spellings_among_many_labels(monkeypatch):
    monkeypatch.setattr("panelwise.distributed.id_spellings._HASHES_AT_ONCE", 8_000)
    data = pd.DataFrame({"name": [f"firm {at // 2}" for at in range(24_000)], "x": np.sin(np.arange(24_000))})
    data = data.assign(y=np.cos(data.index), name=data.name.mask(data.index == 3, "Firm 9999."))
    spread, local = both("y ~ x", data, 2, cluster="name")
    assert spread.cautions == local.cautions and "'Firm 9999.' and 'firm 9999'" in spread.cautions[0]


@pytest.mark.parametrize("gathered_rows", [0, 1_000_000], ids=["shuffled", "gathered"])
@pytest.mark.parametrize("cluster", ["firm", "worker", "year"])
def test_the_checks_read_the_same_sums(panel, cluster, gathered_rows, monkeypatch):
    """Cells may be whole within a partition, few enough to gather, or so many that they are shuffled."""
    for module in ("dask_level_counts", "dask_sums"):
        monkeypatch.setattr(f"panelwise.distributed.{module}.GATHERED_ROWS", gathered_rows)
    fits = both("y ~ x + d | worker + firm + region^year", panel, partitions=3, cluster=cluster, weights="w")
    places = np.full(fits[0].n_clusters[cluster], -1, np.int32)
    places[[0, 2, 3]] = range(3)
    found = []
    for regression in (fit._regression for fit in fits):
        table = regression.sums.cluster_table((cluster,), contrasts := regression.term_contrasts)
        moments = [table.moments[effect] for effect in sorted(table.moments)]
        found.append([*table[:4], *moments, *regression.sums.through_effects((cluster,), contrasts, places)])
    for spread, local in zip(*found, strict=True):
        assert_allclose(spread, local, rtol=1e-6, atol=1e-8)
    assert fits[0].cautions == fits[1].cautions
