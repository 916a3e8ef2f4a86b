"""The result of `staggered`."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.bacon import bacon_table
from panelwise.adoption.design_cautions import absorbed_controls, design_cautions, overlap_table
from panelwise.adoption.effect_audit import EffectSubject
from panelwise.adoption.effect_sampling import KINDS, EffectSampling
from panelwise.adoption.permuted_dates import RandomizableEffects
from panelwise.adoption.pretrends import PretrendTest, pretrend_test
from panelwise.adoption.refitted import MOST_CLUSTERS
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import TreatmentEffect, TreatmentEffects
from panelwise.advice import Way, argument, option
from panelwise.cautions import Caution, Doubt, Severity, announce, sentences
from panelwise.design.names import Grouping, grouping_name, parse_clusters
from panelwise.errors import PanelwiseError, listed, one_of
from panelwise.estimate.predict import FixedEffectPart, fixed_effect_parts
from panelwise.inference.covariances.by_name import Clusters
from panelwise.inference.hypotheses import Combination
from panelwise.io.column_names import find_column
from panelwise.report.document import Document
from panelwise.report.effect_series import effect_series
from panelwise.report.reportable import Facts
from panelwise.report.staggered_text import (
    staggered_details,
    staggered_heading,
)
from panelwise.results.fits import Fits
from panelwise.results.linear_estimates import LinearEstimates
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def read_kind(vcov: object) -> str:
    return one_of(f"For staggered, {argument('vcov')}", vcov, KINDS)


def one_cluster(cluster: Clusters, columns: Sequence[str]) -> Grouping | None:
    if len(found := parse_clusters(cluster, columns)) > 1:
        raise PanelwiseError("staggered takes one cluster variable, within which each unit lies.")
    return found[0] if found else None


Window: TypeAlias = tuple[int | None, int | None]


def _read_window(window: object) -> tuple[float, float]:
    ends = list(window) if isinstance(window, list | tuple) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise PanelwiseError(
            f"{argument('window')} is the first and the last event time, such as -4, 6; got {window!r}."
        )
    first, last = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    if not first <= last:
        raise PanelwiseError(f"{argument('window')} gives the first event time before the last; got {window!r}.")
    return first, last


class StaggeredFit(LinearEstimates):
    """Average effects of a treatment that units adopt at different times. Made by `staggered`; immutable."""

    _design: StaggeredDesign
    _effects: TreatmentEffects
    _kind: str
    _own_cautions: Sequence[Caution]

    def __init__(
        self, design: StaggeredDesign, effects: TreatmentEffects, kind: str, cautions: Sequence[Caution] = ()
    ) -> None:
        vars(self).update(_design=design, _effects=effects, _kind=kind, _own_cautions=cautions)
        if len(effects.estimator().keys):
            return
        if effects.estimators.has_logits and overlap_table(design, effects.aggregation).fails.any():
            raise PanelwiseError(
                "No effect is identified: overlap fails in every cell, as the controls all but decide who is in each "
                f"cohort. Use fewer controls, or {option('adjustment', 'regression')}."
            )
        where = " in this window" if effects.aggregation.kind == "event" else ""
        raise PanelwiseError(
            f"No effect is identified{where}: no treated row has untreated rows to compare with. They must be in "
            "the same period, and share any further fixed effects and the range of the controls."
        )

    @cached_property
    def _terms(self) -> tuple[str, ...]:
        return tuple(self._design.term(self._effects.aggregation, key) for key in self._effects.estimator().keys)

    @cached_property
    def _omitted_keys(self) -> dict[float, bool]:
        """Each with whether it is a reference."""
        aggregation, method, panel = self._effects.aggregation, self._design.method, self._design.panel
        if aggregation.kind in ("overall", "average"):
            return {}
        if aggregation.subgroups is None:
            keys = aggregation.keys(panel).ravel()[
                np.bincount(panel.cohort_period, minlength=panel.event_times.size) > 0
            ]
        else:
            keys = aggregation.row_keys(panel)
        absent, last = np.setdiff1d(keys[np.isfinite(keys)], self._effects.estimator().keys), -method.anticipation - 1
        if aggregation.kind == "cell":
            cohort, period = np.divmod(absent.astype(int), len(panel.steps))
            return dict(zip(absent, period == panel.base_periods(method.anticipation)[cohort], strict=True))
        return {
            key: aggregation.kind == "event" and (key <= last if method.is_imputation else key == last)
            for key in absent
        }

    @cached_property
    def _omitted(self) -> dict[str, str]:  # type: ignore[override]
        aggregation, failed = self._effects.aggregation, set()
        if aggregation.kind == "cell" and self._effects.estimators.has_logits:
            failed = set((table := self.overlap()).index[table.fails])
        names = {self._design.term(aggregation, key): is_reference for key, is_reference in self._omitted_keys.items()}
        return {
            name: "the reference"
            if is_reference
            else "overlap fails"
            if name in failed
            else "no untreated rows to compare with"
            for name, is_reference in names.items()
        }

    @cached_property
    @serial_blas
    def _sampling(self) -> EffectSampling:  # type: ignore[override]
        """The jackknife waits until it is needed, so that an event study does not pay for the overall effect's."""
        design, cautions = self._design, [*design_cautions(self._design, self._effects), *self._own_cautions]
        if self._effects.estimators.is_one_step and self._kind != "analytic":
            fact = f"With over {MOST_CLUSTERS} clusters, the jackknife refits each logit by one Newton step."
            cautions.append(Caution(Doubt.APPROXIMATE_VARIANCE, fact, severity=Severity.NOTE))
        sampling = EffectSampling.of(self._effects, self._kind, self._terms, cautions)
        known = [*design.observed.cautions, *absorbed_controls(design)]  # These were warned of at once.
        announce(one for one in sampling.cautions if one not in known)
        return sampling

    @property
    def formula(self) -> str:
        return self._design.observed.request.formula.text

    @property
    def method(self) -> str:
        return self._design.method.name

    @property
    def adjustment(self) -> str:
        return self._design.method.adjustment

    @property
    def _name(self) -> str:
        return self._design.observed.request.name

    @property
    def vcov_type(self) -> str:
        return self._kind

    @property
    def nobs(self) -> int:
        """The rows that the design uses, each counted as often as its frequency weight says."""
        return self._design.count(self._design.rows_used)

    @property
    def n_clusters(self) -> dict[str, int]:
        return {grouping_name(self._design.cluster): self._design.panel.n_clusters}

    def cohorts(self) -> pd.DataFrame:
        """The units, clusters and rows of each cohort, which is the units that adopt in one period.

        >>> list(did.cohorts().columns)
        ['units', 'clusters', 'rows']
        """
        return self._design.cohort_table()

    def _balanced(self, aggregation: Aggregation) -> Aggregation:
        if not 0 <= (last := aggregation.window[1]) < math.inf:
            raise PanelwiseError(
                f"{argument('balanced')} needs a {argument('window')} that ends at event time 0 or later."
            )
        if not len(cohorts := self._design.complete_cohorts(last)):
            raise PanelwiseError(
                f"No cohort has an effect at every event time from 0 to {last:g}. Shorten the {argument('window')}."
            )
        return aggregation._replace(cohorts=cohorts)

    @serial_blas
    def by(
        self, kind: str, window: Window | None = None, *, balanced: bool = False, column: str | None = None
    ) -> "StaggeredFit":
        """The mean effect at each "event" time t - g, or in each "cohort" g, "period" t, "cell" (g, t) or "subgroup".

        `window` has the first and the last event time. Under imputation, its leads are measured against all earlier
        periods, and by default there are up to five. With `balanced`, only the cohorts that are seen at every event
        time from 0 to the window's end count. The subgroups are the levels of `column`.

        >>> list(did.by("event", window=(-2, 1)).coef().index)
        ['event::-2', 'event::-1', 'event::0', 'event::1']
        """
        design = self._design
        kind = one_of(argument("kind", "effects"), kind, ("event", "cohort", "period", "cell", "subgroup", "overall"))
        if (window is not None or balanced) and kind not in ("event", "cell"):
            raise PanelwiseError(
                f"{argument('window' if window else 'balanced')} goes with the effects by event time, or by cell."
            )
        if (column is None) == (kind == "subgroup"):
            raise PanelwiseError(f"The effects by subgroup, and no others, take a {argument('column')}.")
        if kind == "subgroup" and not design.method.is_imputation:
            raise PanelwiseError(
                f"Effects by subgroup need {option('method', 'imputation')}. Or fit each subgroup apart, with "
                f"{option('split', column)}."
            )
        first, last = design.default_window if window is None else _read_window(window)
        if kind == "cell" and design.method.is_imputation:  # Its leads are coefficients of a regression, and no cells.
            first = max(first, -design.method.anticipation)
        aggregation = Aggregation(
            kind, (first, last), subgroups=design.subgroups(find_column(column, self._columns)) if column else None
        )
        return StaggeredFit(
            design, design.effects(self._balanced(aggregation) if balanced else aggregation), self._kind
        )

    @serial_blas
    def average(self, window: Window = (0, 5), balanced: bool = False) -> "StaggeredFit":
        """One term: the plain mean of the effects at these event times. `balanced` is as for `by`.

        >>> mean, each = did.average((0, 2)), did.by("event", (0, 2))
        >>> bool(abs(mean.coef()["average"] - each.coef().mean()) < 1e-12)
        True
        """
        events = self.by("event", window, balanced=balanced)
        aggregation, times, cautions = events._effects.aggregation, events._effects.estimator().keys, []
        first, last = (
            own if math.isinf(end) else end for end, own in zip(aggregation.window, times[[0, -1]], strict=True)
        )
        references = [key for key, is_reference in events._omitted_keys.items() if is_reference]
        if len(absent := np.setdiff1d(np.arange(math.ceil(first), last + 1), [*times, *references])):
            fact = f"The mean leaves out the event times that have no estimate: {listed(f'{one:g}' for one in absent)}."
            cautions.append(Caution(Doubt.MODEL, fact))
        averaged = aggregation._replace(kind="average", averaged=times)
        return StaggeredFit(self._design, self._design.effects(averaged), self._kind, cautions)

    def overlap(self) -> pd.DataFrame:
        """By cell: the highest propensity score p = 1/(1 + exp(-x'γ)), the comparison units trimmed, and whether it
        fails.

        >>> options = {"method": "group-time", "adjustment": "doubly robust"}
        >>> list(pw.staggered("y ~ x", laws, treated="law", panel=("state", "year"), **options).overlap().columns)
        ['highest_score', 'trimmed', 'fails']
        """
        if not self._effects.estimators.has_logits:
            raise PanelwiseError(
                f"Overlap concerns propensity scores, which need controls and {option('adjustment', 'doubly robust')} "
                f"or 'ipw'."
            )
        with serial_blas:
            return overlap_table(self._design, self._effects.aggregation)

    @serial_blas
    def with_vcov(self, vcov: str | None = None, cluster: Clusters = None) -> "StaggeredFit":
        """The same effects with other standard errors: "hansen", "CR3" or "analytic", by these or by other clusters.

        >>> did.with_vcov("analytic").vcov_type
        'analytic'
        """
        design, kind = self._design, self._kind if vcov is None else read_kind(vcov)
        if cluster is None:
            return StaggeredFit(design, self._effects, kind, self._own_cautions)
        grouping = one_cluster(cluster, design.observed.source.columns) or (str(design.observed.calendar.panel.unit),)
        design = StaggeredDesign.of(design.observed, design.method, grouping)
        return StaggeredFit(design, design.effects(self._effects.aggregation), kind, self._own_cautions)

    @property
    def _columns(self) -> Sequence[str]:
        return self._design.observed.source.columns

    def _subject(self, combination: Combination, feature: Way | str, null: float = 0) -> EffectSubject:
        return EffectSubject(self._design, TreatmentEffect(self._effects, combination))

    def _diagnosis_cautions(self, combination: Combination) -> list[Caution]:
        return self._sampling.cautions_for(combination.weights[None], combination.name)

    def _randomizable(self) -> RandomizableEffects:
        return RandomizableEffects(self._design, self._effects)

    @serial_blas
    def pretrends(self) -> PretrendTest:
        """A test that all leads are zero, under Hansen's jackknife: those of this window, or else the default one's.

        It is an F test of as many polynomial trends in the leads as the clusters afford, a straight line at least. Its
        `detectable_slope` is that of the trend which it would find 80% of the time (Roth 2022).

        >>> bool(0 < did.pretrends().pvalue < 1)
        True
        """
        design, events = self._design, self
        if self._effects.aggregation.kind != "event":
            events = StaggeredFit(design, design.effects(Aggregation("event", (design.default_window[0], 0))), "hansen")
        return pretrend_test(EffectSampling.of(events._effects, "hansen", events._terms, design.observed.cautions))

    def bacon(self) -> pd.DataFrame:
        """The comparisons of two cohorts whose weighted mean Σ weight × estimate is the TWFE coefficient.

        >>> balanced = laws.groupby(["state", "year"], as_index=False)[["y", "law"]].mean()
        >>> did = pw.staggered("y ~ 1", balanced.query("state < 8"), treated="law", panel=("state", "year"))
        >>> round(float(did.bacon().weight.sum()), 9)
        1.0
        """
        table, panel = bacon_table(self._design), self._design.observed.panel
        cautions = list(self._design.observed.cautions)
        if panel.controls.size or panel.fixed_effects:
            cautions.append(
                Caution(Doubt.MODEL, "The decomposition is that of the fit without controls or further fixed effects.")
            )
            announce(cautions[-1:])
        table.attrs["cautions"] = sentences(cautions)
        return table

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Who is treated when: a line for each unit, by date of adoption.

        >>> len(did.plot().axes)
        1
        """
        from panelwise.report.adoption_plot import adoption_figure

        return adoption_figure(self._design, ax)

    def _heading(self) -> list[str]:
        return staggered_heading(self._design, self._kind)

    def _details(self, level: float) -> Document:
        return staggered_details(self._design, self._effects.aggregation)

    def _record(self, level: float) -> dict[str, Any]:
        method, overlap = self._design.method, self.overlap().T if self._effects.estimators.has_logits else None
        comparison = None if method.is_imputation else "not yet" if method.uses_later else "never"
        return {
            "method": self.method,
            "adjustment": self.adjustment,
            "comparison": comparison,
            "cohorts": self.cohorts().T,
            "overlap": overlap,
        }

    def _facts(self) -> Facts:
        design, observed, aggregation = self._design, self._design.observed, self._effects.aggregation
        pieces, factors = effect_series(design, aggregation, self._effects.estimator().keys, self._omitted_keys)
        own = [FixedEffectPart(name, (name,), None) for name in observed.calendar.panel.columns]
        return Facts(
            outcome=observed.outcome_name,
            estimator=design.method.title,
            vcov_type=self._kind,
            standard_errors=KINDS[self._kind],
            is_approximate=self._effects.estimators.is_one_step and self._kind != "analytic",
            clusters=self.n_clusters,
            weights=observed.request.weights,
            subset=observed.request.subset.text if observed.request.subset else "",
            fixed_effects=list(dict.fromkeys([*own, *fixed_effect_parts(observed.request.formula)])),
            pieces=pieces,
            factors=factors,
            statistic=lambda key: design.outcome_mean if key == "outcome_mean" else None,
            attrs=observed.attrs,
            files=observed.files,
        )


class StaggeredFits(Fits[StaggeredFit]):
    """The results of `staggered` under `split`, by the level of that column. Each method is that of every fit.

    >>> marked = laws.eval("odd = state % 2")
    >>> halves = pw.staggered("y ~ 1", marked, treated="law", panel=("state", "year"), split="odd")
    >>> list(halves.by("event", (0, 0)))
    ['y ~ 1 [odd = 0]', 'y ~ 1 [odd = 1]']
    """

    def by(
        self, kind: str, window: Window | None = None, *, balanced: bool = False, column: str | None = None
    ) -> "StaggeredFits":
        return StaggeredFits([fit.by(kind, window, balanced=balanced, column=column) for fit in self.values()])

    def average(self, window: Window = (0, 5), balanced: bool = False) -> "StaggeredFits":
        return StaggeredFits([fit.average(window, balanced) for fit in self.values()])

    def with_vcov(self, vcov: str | None = None, cluster: Clusters = None) -> "StaggeredFits":  # type: ignore[override]
        return StaggeredFits([fit.with_vcov(vcov, cluster) for fit in self.values()])
