"""Short runs against the published figures, within four simulation errors."""

import numpy as np
import pytest

import panelwise as pw


def test_singleton_gmm():
    study = pw.studies.singleton_gmm(reps=600).drop(0.1, level="share")
    for name in ("sd_fe", "sd_gmm", "gain"):
        assert ((study[name] - study[f"{name}_published"]).abs() < 4 * study[f"{name}_error"]).all()
    assert study["coverage_95"].mean() == pytest.approx(94.5, abs=1)


def test_singleton_size():
    study = pw.studies.singleton_size(reps=200)
    published = study["rate_10_published"].clip(lower=1) / 100
    error = 100 * np.sqrt(published * (1 - published) * (1 / 200 + 1 / 100))
    assert ((study["rate_10"] - study["rate_10_published"]).abs() < 4 * error).all()
    assert study.loc[("extreme", "kept", "xtreg, clustered"), "rate_10"] > 22


def test_cloning():
    study = pw.studies.cloning(reps=3)
    assert study.loc[("CR1", 10), "se_ratio"] == pytest.approx(2.083286 / 2.109564, abs=1e-6)
    assert list(study.loc["CR2", "se_ratio"]) == pytest.approx([1, 1, 1])
