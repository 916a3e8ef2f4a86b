"""An average treatment effect as the subject of an audit."""

import numpy as np

from panelwise.adoption.effect_sampling import skewed_effects
from panelwise.adoption.permuted_dates import RandomizableEffects
from panelwise.adoption.read_rows import TableColumns
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import ANALYTIC, JACKKNIFE, TreatmentEffect
from panelwise.advice import IN_MEMORY
from panelwise.cautions import Caution, muted
from panelwise.design.frames import WithColumn
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping
from panelwise.design.request import Request
from panelwise.design.several import read_models
from panelwise.errors import PanelwiseError
from panelwise.estimate.prepare import fit_in_memory
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.outcome import AuditOptions
from panelwise.inference.audit.subject import AuditSubject
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.coarser import LevelCheck, check_levels
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.student_rules import StudentRule
from panelwise.inference.randomization.assignment import Assignment, StatedDesign
from panelwise.inference.randomization.permuter import Permuter

_TREATMENT = "the treatment"


def _check_assignment(design: StaggeredDesign, options: AuditOptions) -> LevelCheck:
    """Whether the dates were assigned to coarser groups. Scores agree within a cohort too, so none are tested."""
    source, panel, ids = design.observed.source, design.panel, design.observed.calendar.panel
    if options.coarser is not None and not options.coarser:
        return LevelCheck()
    if not isinstance(source, TableColumns):
        if options.coarser:
            raise PanelwiseError(f"Coarser groupings of a staggered design are checked in memory. {IN_MEMORY}.")
        return LevelCheck()
    rows = np.arange(len(design.observed.panel.unit)) if source.mask is None else np.flatnonzero(source.mask)
    treated = np.full(design.observed.row_counts.input_rows, np.nan)
    treated[rows if design.rows is None else rows[design.rows]] = (panel.event_times >= 0).ravel()[panel.cohort_period]
    table = WithColumn(source.table, _TREATMENT, treated)
    (terms,), _ = read_models(f"I(2 * `{_TREATMENT}`) ~ `{_TREATMENT}`", table.columns)
    with muted():
        (regression,) = fit_in_memory(table, [Request(terms, (design.cluster,), covariance_columns=tuple(ids.columns))])
    contrast = Contrast(regression, design.cluster, Combination.of_term(regression.ols.terms, -1))
    return check_levels(
        contrast,
        CovarianceChoice(CR1(), (design.cluster,), panel=ids),
        options.coarser,
        None,
        options.stated.is_empty or bool(options.coarser),
    )


class EffectSubject(AuditSubject):
    estimate: TreatmentEffect
    usual_kind = "hansen"

    def __init__(self, design: StaggeredDesign, effect: TreatmentEffect) -> None:
        self._design, self.estimate, self.clusters = design, effect, [design.cluster]
        self.formula = f"{design.observed.request.formula.text}, by {design.method.title}"
        self.row_counts = design.observed.row_counts

    def add_own_methods(self, methods: Methods) -> None:
        effect = self.estimate
        se = float(np.linalg.norm(effect.scored(ANALYTIC).scores[effect.at, :, 0]))
        factor = effect.effects.estimator().analytic_factors()[effect.combination.weights != 0].min()
        methods.add_student("analytic", effect.value, se, StudentRule(ANALYTIC, factor, np.inf), "analytic")
        methods.only_shown.add("analytic")

    def clustered_by(self, unit: Grouping) -> "EffectSubject":
        design, effect = self._design, self.estimate
        if by_group(design.panel.cluster, design.levels(unit).codes) is not None:
            return self
        design = StaggeredDesign.of(design.observed, design.method, unit)
        return EffectSubject(design, TreatmentEffect(design.effects(effect.effects.aggregation), effect.combination))

    @property
    def _randomizable(self) -> RandomizableEffects:
        return RandomizableEffects(self._design, self.estimate.effects)

    def assignment(self, stated: StatedDesign) -> Assignment:
        return self._randomizable.assignment(self.estimate.combination.weights[None], stated)

    def permuter(self, assignment: Assignment) -> Permuter:
        _, weights, constant = self.estimate.combination
        return self._randomizable.permuter(weights[None], constant, assignment)

    def check_levels(self, options: AuditOptions, methods: Methods) -> LevelCheck:
        return _check_assignment(self._design, options)

    def skewness_cautions(self) -> list[Caution]:
        effect = self.estimate
        jackknife = effect.scored(JACKKNIFE)
        return skewed_effects(
            effect.effects,
            jackknife,
            [effect.name] * len(jackknife.lengths),
            np.arange(len(jackknife.lengths)) == effect.at,
        )
