"""The result of `singleton_gmm`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import announce
from panelwise.design.frames import Data
from panelwise.estimate.gmm_panel import GmmSolution, gmm_predictor
from panelwise.estimate.predict import fixed_effect_parts
from panelwise.inference.distributions import chi2_p, f_p
from panelwise.inference.gmm_sampling import gmm_sampling, is_heterogeneous, panel_units
from panelwise.inference.wald import Test
from panelwise.report import summary
from panelwise.report.document import Document, Grid, number, plural, probability
from panelwise.report.factor_series import factor_series
from panelwise.report.labels import with_value_labels
from panelwise.report.reportable import Facts, Statistic
from panelwise.results.estimates import Estimates
from panelwise.results.fit import ByRow, Fit
from panelwise.runtime.threads import serial_blas

_FEW_SINGLETONS = 0.1
_SMALL_GAIN = 0.02
_DESCRIPTIONS = {
    "windmeijer": "Windmeijer's correction",
    "two-step": "no finite-sample correction",
    "jackknife": "the jackknife",
}


class GmmFit(Estimates):
    """Singleton GMM estimates. Made by `singleton_gmm`; immutable."""

    _solution: GmmSolution
    _sample: Callable[[], Any]
    fe: Fit
    """The plain fixed-effects fit, clustered by unit."""

    def __init__(self, solution: GmmSolution, fe: Fit, sample: Callable[[], Any]) -> None:
        sampling = gmm_sampling(solution)
        announce(sampling.cautions)
        sampling.checks.append(fe._inherited)
        vars(self).update(_solution=solution, fe=fe, _sample=sample, _omitted=solution.omitted, _sampling=sampling)

    @property
    def _effect_names(self) -> list[str]:
        return [part.name for part in fixed_effect_parts(self.fe._regression.request.formula)]

    @property
    def formula(self) -> str:
        return self.fe.formula

    @property
    def nobs(self) -> int:
        """The rows used, singletons included."""
        return self._solution.row_counts.input_rows - self._solution.row_counts.missing

    @property
    def n_singletons(self) -> int:
        return self._solution.row_counts.singletons

    @property
    def n_clusters(self) -> dict[str, int]:
        """The number of units."""
        return {self._effect_names[0]: self._solution.steps.n_units}

    @property
    def sample(self) -> Any:
        """A boolean mask over the input rows: True for the rows used."""
        return self._sample()

    def bias(self) -> pd.Series:
        """b: what pooled OLS estimates, less the coefficient.

        >>> list(gmm.bias().index)
        ['labour', 'capital', 'Intercept']
        """
        return self._by_term(self._solution.bias, "bias")

    def bias_se(self) -> pd.Series:
        """The standard errors of `bias()`, from the same covariance as `se()`.

        >>> bool((gmm.bias_se() > 0).all())
        True
        """
        variances = self._solution.bias_vcov.diagonal()
        return self._by_term(
            np.sqrt(np.where((variances > 0) & ~self._solution.unidentified, variances, np.nan)), "bias se"
        )

    @serial_blas
    def predict(self, new: Data | None = None, *, with_bias: bool = False) -> ByRow:
        """x'β with the constant and any further fixed effects, and without the unit's own effect, as xtfesing's `xb`.

        `with_bias` gives x'(β + b), which is the better forecast for an unseen unit. Without `new`, it is for the
        rows of the data, and NaN where a regressor is missing.

        >>> len(gmm.predict()) == gmm.nobs
        True
        """
        regression = self.fe._regression
        return self.fe._by_row.predict_with(
            gmm_predictor(self._solution, regression.request, with_bias, regression.calendar), new
        )

    @property
    def vcov_type(self) -> str:
        """One of "windmeijer", "two-step" or "jackknife"."""
        return self._solution.standard_errors

    @property
    def j_test(self) -> Test:
        """Hansen's test that singletons have the same OLS bias as other units: J = m'Ω⁻¹m, χ² under the null."""
        j, dof = float(self._solution.steps.j), self._solution.steps.overidentified
        return Test("Homogeneity (Hansen's J)", j, dof, chi2_p(j, dof))

    @property
    def f_test(self) -> Test:
        """The same null as δ = 0 in the pooled regression y = x'γ + singleton × x'δ, clustered by unit."""
        steps = self._solution.steps
        dof = (steps.overidentified, steps.n_units - 1)
        return Test("Homogeneity (pooled regression)", float(steps.f), dof, f_p(float(steps.f), *dof))

    def _comparable(self, values: pd.Series) -> pd.Series:
        """FE figures by GMM term. A level seen only in singletons can give the two fits different base levels."""
        own = self._by_term(np.append(self._solution.within_coef, np.nan), "coef")
        same = (self.fe.coef().reindex(own.index) - own).abs() <= 1e-4 * self.fe.se().reindex(own.index)
        return values.reindex(own.index).where(same)

    def efficiency_gain(self) -> pd.Series:
        """1 - Var(GMM)/Var(FE) for each slope, from the two estimated covariances.

        >>> bool((gmm.efficiency_gain() < 1).all())
        True
        """
        return (1 - (self.se() / self._comparable(self.fe.se())) ** 2).iloc[:-1].rename("efficiency gain")

    def _verdict(self) -> list[str]:
        share = self.n_singletons / self._solution.steps.n_units
        gain = self.efficiency_gain().max()
        if not self.n_singletons:
            return ["There are no singletons, so GMM has nothing to add: its slopes are the FE slopes. Use FE."]
        lines, is_rejected = [repr(self.j_test), repr(self.f_test)], is_heterogeneous(self._solution)
        if is_rejected is None:
            count, which = min(
                (self.n_singletons, "singletons"), (panel_units(self._solution), "units seen more than once")
            )
            lines.append(
                f"No verdict on homogeneity: with {count:,} {which}, these tests reject sound samples too often."
            )
        elif not is_rejected:
            lines.append(
                "Homogeneity is not rejected by J at 5%: the singletons' OLS bias looks like that of the other units."
            )
        if share < _FEW_SINGLETONS or self.n_singletons < 5 * (len(self._terms) + self._solution.dummies):
            lines.append(
                "The singletons are too few to help: expect no real gain over FE, and weak tests of homogeneity."
            )
        elif not is_rejected and not gain > _SMALL_GAIN:
            lines.append("The singletons do not tighten the estimates here, so FE serves as well.")
        if dropped := len(self._terms) + self._solution.dummies - self._solution.steps.overidentified:
            lines.append(f"Dropped as redundant among the singletons: {plural(dropped, 'moment')}.")
        return lines

    def _grid(self, level: float) -> Grid:
        def cells(values: pd.Series, show: Any = number) -> list[str]:
            return ["" if np.isnan(value) else show(value) for value in values.reindex(self._terms)]

        columns = {
            "term": [with_value_labels(term, self.fe._regression.attrs) for term in self._terms],
            "FE coef": cells(self._comparable(self.fe.coef())),
            "FE se": cells(self._comparable(self.fe.se())),
            "GMM coef": cells(self.coef()),
            "GMM se": list(map(number, self.se())),
            "p": list(map(probability, self.pvalue())),
            "OLS bias": cells(self.bias(), partial(number, digits=4)),
            "its se": cells(self.bias_se(), partial(number, digits=3)),
            "gain": cells(self.efficiency_gain(), "{:.1%}".format),
        }
        return Grid(list(columns), list(zip(*columns.values(), strict=True)))

    def _heading(self) -> list[str]:
        corrected = _DESCRIPTIONS[self.vcov_type if self.n_singletons or self.vcov_type == "jackknife" else "two-step"]
        unit = self._effect_names[0]
        return [f"Singleton GMM: {self.formula}", f"Standard errors: clustered by {unit}, with {corrected}"]

    def _details(self, level: float) -> Document:
        units, further = self._solution.steps.n_units, self._effect_names[1:]
        sample = [
            summary.rows_line(self._solution.row_counts, singletons_kept=True),
            f"Units: {units:,}, of which singletons: {self.n_singletons:,} ({self.n_singletons / units:.1%}).",
            *([f"Dummies for {', '.join(further)} are in the model, and not shown."] if further else []),
        ]
        return [sample, self._verdict()]

    def _further_columns(self) -> dict[str, pd.Series]:
        return {"bias": self.bias(), "bias_se": self.bias_se(), "efficiency_gain": self.efficiency_gain()}

    def _record(self, level: float) -> dict[str, Any]:
        tests = {"j_test": self.j_test, "f_test": self.f_test}
        return {"n_singletons": self.n_singletons, **tests, "fe": self.fe.tidy(level)}

    def _facts(self) -> Facts:
        coding = self._solution.coding
        standard_errors = f"{self.vcov_type.replace('wind', 'Wind')} by {self._effect_names[0]}"
        regression = self.fe._regression
        figures: dict[str, Statistic] = {"n_clusters": self._solution.steps.n_units, "j_pvalue": self.j_test.pvalue}
        return Facts(
            outcome=regression.outcome_name,
            estimator="GMM",
            vcov_type=self.vcov_type,
            standard_errors=standard_errors,
            fixed_effects=fixed_effect_parts(regression.request.formula),
            pieces=coding.pieces,
            factors=factor_series(coding, self._terms, self._omitted),
            statistic=figures.get,
            attrs=regression.attrs,
            files=regression.files,
        )
