"""Dask's own threads, in a process that has never imported `distributed`."""

import subprocess
import sys

import pytest

SCRIPT = """
import dask.dataframe as dd
from numpy.testing import assert_allclose
import panelwise as pw

data = pw.studies.policy_panel(seed=1)
frames = data, dd.from_pandas(data, 3)
local, spread = (pw.feols("y ~ treated + x | firm + year", frame, cluster="state") for frame in frames)
assert_allclose(spread.tidy(), local.tidy(), rtol=1e-7)
assert_allclose(spread.with_vcov("CR2").se(), local.with_vcov("CR2").se(), rtol=1e-7)
assert spread.audit("treated", reps=10).recommended == local.audit("treated", reps=10).recommended
assert_allclose((spread.resid() ** 2).sum().compute(), (local.resid() ** 2).sum())
"""


@pytest.mark.parametrize("before", ["", "import sys; sys.modules['distributed'] = None"], ids=["installed", "absent"])
def test_a_fit_needs_no_client(before):
    done = subprocess.run([sys.executable, "-c", before + SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0 and "dask" not in done.stderr, done.stderr
