"""The result of `staggered`."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.bacon import bacon_table
from panelwise.adoption.effect_audit import EffectSubject
from panelwise.adoption.effect_sampling import KINDS, EffectSampling
from panelwise.adoption.permuted_dates import RandomizableEffects
from panelwise.adoption.pretrends import pretrend_test
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import TreatmentEffect, TreatmentEffects
from panelwise.advice import Way, argument
from panelwise.cautions import Caution, Doubt, Severity, announce, sentences
from panelwise.design.names import Grouping, grouping_name, parse_clusters
from panelwise.design.term_blocks import TermPiece
from panelwise.errors import PanelwiseError, one_of
from panelwise.estimate.predict import FixedEffectPart, fixed_effect_parts
from panelwise.inference.covariances.by_name import Clusters
from panelwise.inference.hypotheses import Combination
from panelwise.inference.wald import Test
from panelwise.report.document import Document
from panelwise.report.reportable import FactorPoint, FactorSeries, Facts
from panelwise.report.staggered_text import (
    reference_note,
    staggered_details,
    staggered_heading,
)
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

    def __init__(self, design: StaggeredDesign, effects: TreatmentEffects, kind: str) -> None:
        vars(self).update(_design=design, _effects=effects, _kind=kind)
        if not len(effects.estimator().keys):
            where = " in this window" if effects.aggregation.kind == "event" else ""
            raise PanelwiseError(
                f"No effect is identified{where}: no treated row has untreated rows to compare with. They must be in "
                "the same period, and share any further fixed effects and the range of the controls."
            )

    @cached_property
    def _terms(self) -> tuple[str, ...]:
        return tuple(self._design.term(self._effects.aggregation.kind, key) for key in self._effects.estimator().keys)

    @cached_property
    def _omitted_keys(self) -> dict[float, bool]:
        """Each with whether it is a reference."""
        effects, method, panel = self._effects, self._design.method, self._design.panel
        keys = effects.aggregation.keys(panel).ravel()[
            np.bincount(panel.cohort_period, minlength=panel.event_times.size) > 0
        ]
        absent = np.setdiff1d(keys[np.isfinite(keys)], effects.estimator().keys)
        is_event, last = effects.aggregation.kind == "event", -method.anticipation - 1
        return {key: is_event and (key <= last if method.name == "imputation" else key == last) for key in absent}

    @cached_property
    def _omitted(self) -> dict[str, str]:  # type: ignore[override]
        kind = self._effects.aggregation.kind
        return {
            self._design.term(kind, key): "the reference" if is_reference else "no untreated rows to compare with"
            for key, is_reference in self._omitted_keys.items()
        }

    @cached_property
    def _design_cautions(self) -> list[Caution]:
        """The cautions that hold under any method."""
        design, panel = self._design, self._design.panel
        cautions, is_treated = list(design.observed.cautions), (panel.event_times >= 0).ravel()[panel.cohort_period]
        if lost := design.count(is_treated & ~design.overall.estimator().rows_used()):
            fact = (
                f"Of {design.count(is_treated):,} treated rows, {lost:,} have nothing to compare with, and are not in "
                "the averages."
            )
            cautions.append(Caution(Doubt.MODEL, fact, severity=Severity.NOTE))
        return cautions

    @cached_property
    @serial_blas
    def _sampling(self) -> EffectSampling:  # type: ignore[override]
        """The jackknife waits until it is needed, so that an event study does not pay for the overall effect's."""
        sampling = EffectSampling.of(self._effects, self._kind, self._terms, self._design_cautions)
        announce(one for one in sampling.cautions if one not in self._design.observed.cautions)
        return sampling

    @property
    def formula(self) -> str:
        return self._design.observed.request.formula.text

    @property
    def method(self) -> str:
        return self._design.method.name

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

    @serial_blas
    def by(self, kind: str, window: tuple[int | None, int | None] | None = None) -> "StaggeredFit":
        """The mean effect at each "event" time t - g, in each "cohort" g, or in each "period" t.

        `window` has the first and the last event time. Under imputation, its leads are measured against all earlier
        periods, and by default there are up to five.

        >>> list(did.by("event", window=(-2, 1)).coef().index)
        ['event::-2', 'event::-1', 'event::0', 'event::1']
        """
        kind = one_of(argument("kind", "effects"), kind, ("event", "cohort", "period", "overall"))
        if window is not None and kind != "event":
            raise PanelwiseError(f"{argument('window')} goes with the effects by event time.")
        aggregation = Aggregation(kind, self._design.default_window if window is None else _read_window(window))
        return StaggeredFit(self._design, self._design.effects(aggregation), self._kind)

    @serial_blas
    def with_vcov(self, vcov: str | None = None, cluster: Clusters = None) -> "StaggeredFit":
        """The same effects with other standard errors: "hansen", "CR3" or "analytic", by these or by other clusters.

        >>> did.with_vcov("analytic").vcov_type
        'analytic'
        """
        design, kind = self._design, self._kind if vcov is None else read_kind(vcov)
        if cluster is None:
            return StaggeredFit(design, self._effects, kind)
        grouping = one_cluster(cluster, design.observed.source.columns) or (str(design.observed.calendar.panel.unit),)
        design = StaggeredDesign.of(design.observed, design.method, grouping)
        return StaggeredFit(design, design.effects(self._effects.aggregation), kind)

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
    def pretrends(self) -> Test:
        """A test that all leads are zero, under Hansen's jackknife: those of this window, or else the default one's.

        It is an F test of as many polynomial trends in the leads as the clusters afford, a straight line at least.

        >>> bool(0 < did.pretrends().pvalue < 1)
        True
        """
        design, events = self._design, self
        if self._effects.aggregation.kind != "event":
            events = StaggeredFit(design, design.effects(Aggregation("event", (design.default_window[0], 0))), "hansen")
        return pretrend_test(
            EffectSampling.of(events._effects, "hansen", events._terms, self._design.observed.cautions)
        )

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
        return staggered_details(self._design, self._effects.aggregation.kind == "event")

    def _record(self, level: float) -> dict[str, Any]:
        return {"method": self.method, "cohorts": self.cohorts().T}

    def _factors(self, pieces: dict[float, TermPiece]) -> list[FactorSeries]:
        if (kind := self._effects.aggregation.kind) == "overall":
            return []
        absent = self._omitted_keys
        points = [
            FactorPoint(piece, None if key in absent else piece.name)
            for key, piece in pieces.items()
            if absent.get(key, True)
        ]
        unidentified = [pieces[key] for key, is_reference in absent.items() if not is_reference]
        return [
            FactorSeries(kind, (), points, {}, unidentified, reference_note(self._design) if kind == "event" else "")
        ]

    def _facts(self) -> Facts:
        design, observed, kind = self._design, self._design.observed, self._effects.aggregation.kind
        keys = sorted([*self._effects.estimator().keys, *self._omitted_keys]) if kind != "overall" else []
        pieces = {key: TermPiece(design.term(kind, key), kind, design.level(kind, key)) for key in keys}
        own = [FixedEffectPart(name, (name,), None) for name in observed.calendar.panel.columns]
        return Facts(
            outcome=observed.outcome_name,
            estimator=self.method,
            vcov_type=self._kind,
            standard_errors=KINDS[self._kind],
            clusters=self.n_clusters,
            weights=observed.request.weights,
            fixed_effects=list(dict.fromkeys([*own, *fixed_effect_parts(observed.request.formula)])),
            pieces={piece.name: (piece,) for piece in pieces.values()},
            factors=self._factors(pieces),
            statistic={"outcome_mean": observed.outcome_mean}.get,
            attrs=observed.attrs,
            files=observed.files,
        )
