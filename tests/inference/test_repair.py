"""The repair of a multiway covariance, where the regressors' units differ widely."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelwise as pw


@pytest.mark.filterwarnings("ignore::panelwise.PanelwiseWarning")
@pytest.mark.parametrize("n_terms", [8, 30])
def test_it_depends_on_the_order_of_neither_terms_nor_rows(n_terms):
    rng, names = np.random.default_rng(0), [f"x{at}" for at in range(n_terms)]
    units = 10.0 ** rng.choice([-6, 0, 7], n_terms)
    data = pd.DataFrame(rng.standard_normal((600, n_terms)) * units, columns=names)
    data = data.assign(y=rng.standard_normal(600), state=data.index % 7, year=data.index // 120)
    first, second = (
        pw.feols(f"y ~ {' + '.join(terms)} | state", rows, cluster=["state", "year"])
        for terms, rows in ((names, data), (names[::-1], data[::-1]))
    )
    assert any("negative eigenvalues" in caution for caution in first.cautions)
    assert_allclose(first.se(), second.se()[names], rtol=1e-8)
