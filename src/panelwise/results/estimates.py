"""What every estimator's result offers, written once.

A subclass gives its `Sampling`, its `Facts` and the few properties that raise `NotImplementedError` here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import pandas as pd

from panelwise.cautions import Caution, announce, check_level, sentences
from panelwise.inference.hypotheses import HypothesisReader
from panelwise.inference.sampling import Sampling
from panelwise.inference.wald import Test, cautions_of_test, wald_test
from panelwise.report.document import Document, Grid
from panelwise.report.reportable import Facts, Reportable, Statistic
from panelwise.report.summary import coefficient_grid, omitted_lines
from panelwise.results.delta import Delta
from panelwise.results.result import Result
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas


class Estimates(Result):
    _sampling: Sampling
    _omitted: dict[str, str]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A result cannot be changed; {name!r} is read-only.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A result cannot be changed; {name!r} is read-only.")

    @property
    def _terms(self) -> tuple[str, ...]:
        return self._sampling.terms

    @property
    def _reader(self) -> HypothesisReader:
        return HypothesisReader(self._terms, self._omitted)

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._terms, name="term"), name=name, copy=True)

    @property
    def omitted(self) -> dict[str, str]:
        """Each term that has no coefficient, with the reason."""
        return dict(self._omitted)

    @cached_property
    def _cautions(self) -> Sequence[Caution]:  # type: ignore[override]
        """Some cost a pass over the rows, so they are found and warned of when the first p-value is asked for."""
        found = self._sampling.all_cautions
        announce(caution for caution in found if caution not in self._sampling.cautions)
        return found

    def _checked(self) -> Sampling:
        """For whatever shows a p-value or an interval."""
        _ = self._cautions
        return self._sampling

    @property
    def formula(self) -> str:
        raise NotImplementedError

    @property
    def _name(self) -> str:
        """Tells it from the other models of one call."""
        return self.formula

    @property
    def nobs(self) -> int:
        raise NotImplementedError

    @property
    def n_clusters(self) -> dict[str, int]:
        raise NotImplementedError

    @property
    def vcov_type(self) -> str:
        raise NotImplementedError

    def _facts(self) -> Facts:
        raise NotImplementedError

    def _heading(self) -> list[str]:
        """The summary's lines above the table of estimates."""
        raise NotImplementedError

    def _details(self, level: float) -> Document:
        """Its parts below that table."""
        return []

    def _record(self, level: float) -> dict[str, Any]:
        """The JSON keys that are peculiar to this estimator."""
        return {}

    def _further_columns(self) -> dict[str, pd.Series]:
        """Figures by term, for JSON and CSV."""
        return {}

    def _grid(self, level: float) -> Grid | str:
        tidy, sampling = self.tidy(level), self._sampling
        return coefficient_grid(tidy, self._facts().attrs, sampling.has_own_dof, level) if len(tidy) else ""

    @serial_blas
    def _document(self, level: float = 0.95) -> Document:
        table = [self._grid(level), omitted_lines(self._omitted)]
        return [self._heading(), *table, *self._details(level), [caution.line for caution in self._cautions]]

    def _statistic(self, facts: Facts, key: str) -> Statistic:
        if (own := facts.statistic(key)) is not None:
            return own
        common: dict[str, Statistic] = {
            "N": self.nobs,
            "n_clusters": min(facts.clusters.values(), default=None),
            "estimator": facts.estimator,
            "se_type": facts.standard_errors_by(str).replace(", clustered", ""),
        }
        return common.get(key)

    def _reportable(self) -> Reportable:
        facts = self._facts()
        completed = replace(facts, statistic=partial(self._statistic, facts))
        return Reportable(**vars(completed), sampling=self._checked())

    def coef(self) -> pd.Series:
        """The coefficients b, by term.

        >>> list(fit.coef().index)
        ['treated', 'x']
        """
        return self._by_term(self._sampling.coef, "coef")

    def se(self) -> pd.Series:
        """Standard errors: the root of the diagonal of `vcov()`.

        >>> bool((fit.se() > 0).all())
        True
        """
        return self._by_term(self._sampling.se, "se")

    def tstat(self) -> pd.Series:
        """t = b / se.

        >>> bool(fit.tstat()["x"] == fit.coef()["x"] / fit.se()["x"])
        True
        """
        return (self.coef() / self.se()).rename("t")

    def dof(self) -> pd.Series:
        """Each t statistic's degrees of freedom: N - K, G - 1, Satterthwaite's, or inf for normal inference.

        >>> float(fit.dof()["x"]) == fit.n_clusters["state"] - 1
        True
        """
        return self._by_term(self._sampling.dof, "dof")

    def pvalue(self) -> pd.Series:
        """p = 2 P(T > |t|), with T on `dof()` degrees of freedom.

        >>> bool(fit.pvalue()["x"] < 0.05)
        True
        """
        return self._by_term(self._checked().pvalues(), "pvalue")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """b ± t(dof) × se.

        >>> list(fit.confint(0.9).columns)
        ['lower', 'upper']
        """
        check_level(level)
        return pd.DataFrame(self._checked().intervals(level), self.coef().index, ["lower", "upper"])

    def vcov(self) -> pd.DataFrame:
        """The covariance V of the coefficients.

        >>> fit.vcov().shape
        (2, 2)
        """
        return pd.DataFrame(self._sampling.matrix, self.coef().index, list(self._terms), copy=True)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per term. Under Hansen's jackknife it has his `scale` too.

        >>> list(fit.tidy().columns)
        ['coef', 'se', 't', 'dof', 'pvalue', 'lower', 'upper']
        """
        cautions = [*check_level(level), *self._cautions]
        frame = self._sampling.tidy(level)
        frame.attrs["cautions"] = sentences(cautions)
        return frame

    def test(self, hypothesis: str | Iterable[str]) -> Test:
        """Wald test of q linear restrictions Rb = r: F = (Rb - r)'(RVR')⁻¹(Rb - r)/q.

        Under CR2 it is the approximate Hotelling test of Pustejovsky and Tipton (2018), and under Hansen's jackknife
        its counterpart.

        >>> fit.test("treated + x = 1, treated = 0").df[0]
        2
        """
        restrictions = self._reader.restrictions(hypothesis)
        result = wald_test(restrictions, self._checked())
        announce(one for one in cautions_of_test(result) if one.terms is None and one not in self._cautions)
        return result

    def delta(self, expression: str, level: float = 0.95) -> Delta:
        """A function g of the coefficients, with se = √(∇g' V ∇g).

        >>> bool(fit.delta("treated / x").estimate == fit.coef()["treated"] / fit.coef()["x"])
        True
        """
        function = self._reader.function(expression, self._sampling.coef)
        return Delta._of(expression, function, self._checked(), level)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().rename(columns={"coef": "b", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"})

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self._reportable().attrs.get("variable_labels", {}))

    @property
    def __maketables_depvar__(self) -> str:
        return self._reportable().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(effect.name for effect in self._reportable().fixed_effects) or None

    def __maketables_stat__(self, key: str) -> Statistic:
        return self._reportable().statistic("r2_adj" if key == "adj_r2" else key)
