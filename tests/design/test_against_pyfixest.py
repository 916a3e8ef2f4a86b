"""Formulas of each kind that pyfixest takes give its terms and numbers."""

import numpy as np
import pyfixest
import pytest
from numpy.testing import assert_allclose
from panels import messy_panel

import panelwise as pw

pytestmark = [pytest.mark.xdist_group("pyfixest"), pytest.mark.filterwarnings("ignore")]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ i(year) | firm",
        "y ~ i(year, ref=2002) + x",
        "y ~ i(kind, x) | firm",
        "y ~ z + i(year, x, ref=2001) | firm + year",
        "y ~ i(kind, ref='b') + i(year, z) | firm",
        "y ~ i(year, kind, ref=2000, ref2='a') | firm + year",
        "y ~ i(year, bin={'early': [2000, 2001]}, ref='early') | firm",
        "y ~ i(kind, size, ref='a', ref2=1) | C(firm)",
        "y ~ x*z + C(kind):w | firm^year",
        "np.log(w) ~ I(x**2) + poly(z, 2) | firm",
        "y + gap ~ x | firm",
        "y ~ sw(x, z) | firm",
        "y ~ w + csw0(x, gap) | csw(firm, year)",
        "y ~ csw(x, z) | sw0(firm, year)",
        "y ~ w | firm | x ~ z",
        "y ~ 1 | x ~ z + w",
    ],
)
def test_same_numbers(formula):
    data = messy_panel().assign(gap=lambda d: d.z.where(d.year > 2000) + np.sin(d.w))
    data["size"] = data.f.astype("category")
    ours = pw.feols(formula, data, cluster="region", ssc="fixest")
    theirs = pyfixest.feols(formula, data, vcov={"CRV1": "region"})
    pairs = [list(ours.values()), theirs.to_list()] if isinstance(ours, pw.Fits) else [[ours], [theirs]]
    mine, others = (sorted(fits, key=lambda fit: round(fit.coef().abs().sum(), 5)) for fits in pairs)
    for one, other in zip(mine, others, strict=True):
        names = {"".join(term.split()): term for term in other.coef().index}
        terms = [names["".join(term.split())] for term in one.coef().index]
        assert len(terms) == len(names)
        assert_allclose([one.coef(), one.se()], [other.coef()[terms], other.se()[terms]], rtol=1e-5)
