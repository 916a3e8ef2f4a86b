"""A whole clustered fit beside fereg and pyfixest; growth to 10M rows; start-up and compilation."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import fereg
import pyfixest
from measure import MILLION, Table, against, best_time, in_turn, panel, peak_memory, run_parts, tidied
from panels import DESIGNS

import panelwise as pw

SCRIPT = """
import numpy as np, pandas as pd, {module} as package
rng, n = np.random.default_rng(0), 28_000
ids = dict(unit=rng.integers(0, 4700, n), year=rng.integers(0, 15, n))
data = pd.DataFrame(dict(y=rng.normal(size=n), x=rng.normal(size=n), **ids))
package.feols("y ~ x | unit + year", data, vcov=dict(CRV1="unit")).tidy()
"""


def gap(ours: pw.Fit, peer) -> float:
    """The largest relative difference in slopes and errors, under the peers' small-sample convention."""
    ours = ours.with_vcov(ssc="fixest")
    largest = max((ours.coef() / peer.coef() - 1).abs().max(), (ours.se() / peer.se() - 1).abs().max())
    assert largest < 1e-4, largest
    return float(largest)


def beside_peers() -> None:
    table = Table("1M rows", "panelwise, s", "fereg, s", "pyfixest, s", "ours / fereg", "largest difference")
    for name in DESIGNS:
        data, formula, cluster = panel(name)
        calls = [partial(tidied, package, formula, data, vcov={"CRV1": cluster}) for package in (pw, fereg)]
        (fit, rust), (ours, fast) = (call() for call in calls), in_turn(*calls, repeats=15)
        solver = {"demeaner": pyfixest.LsmrDemeaner()} if name in ("chain", "matched") else {}
        slow, python = best_time(partial(tidied, pyfixest, formula, data, vcov={"CRV1": cluster}, **solver), 2)
        table.row(name, ours, fast, slow, against(ours / fast, 0.5), f"{max(gap(fit, rust), gap(fit, python)):.0e}")


def growth() -> None:
    table = Table("panel", "1M rows, s", "10M rows, s", "growth", "extra memory / columns used, 10M")
    for name in DESIGNS:
        times = []
        for rows in (MILLION, 10 * MILLION):
            data, formula, cluster = panel(name, rows)
            seconds, fit = best_time(partial(tidied, pw, formula, data, cluster=cluster))
            times.append(seconds)
        used = sum(data[column].nbytes for column in data if column in formula.split() or column == cluster) / 1e6
        table.row(name, *times, against(times[1] / times[0], 16), against(peak_memory(name, len(data), {}) / used, 3))
        if name == "matched":
            peer_seconds, peer = best_time(partial(tidied, fereg, formula, data, vcov={"CRV1": cluster}), 1)
            matched = (times[1], peer_seconds, against(times[1] / peer_seconds, 0.2), f"{gap(fit, peer):.0e}")
    Table("10M rows", "panelwise, s", "fereg, s", "ours / fereg", "largest difference").row("matched", *matched)


def start_up() -> None:
    def run(script: str, **environment: str) -> None:
        subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, env=os.environ | environment)

    table, modules = Table("whole process", "seconds", "times pyfixest's"), ("panelwise", "fereg", "pyfixest")
    times = in_turn(*(partial(run, SCRIPT.format(module=module)) for module in modules), repeats=5)
    for module, seconds in zip(modules, times, strict=True):
        ratio = against(seconds / times[2], 0.7) if module == "panelwise" else seconds / times[2]
        table.row(f"import {module}, fit 28,000 rows", seconds, ratio)
    hardest = (
        "import measure as m; data, formula, c = m.panel('matched', 100_000); m.pw.feols(formula, data, cluster=c)"
    )
    with tempfile.TemporaryDirectory() as empty:
        cold, _ = best_time(partial(run, hardest, NUMBA_CACHE_DIR=empty, PYTHONPATH=os.path.dirname(__file__)), 1)
    table.row("first run ever, compiling every kernel of a fit", against(cold, 20), "")


if __name__ == "__main__":
    run_parts(beside_peers, growth, start_up)
