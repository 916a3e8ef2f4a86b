"""`sensitivity`, and its result."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from panelwise.advice import Advice, argument, vcov
from panelwise.cautions import Caution, Doubt, Severity, about, announce, check_level, shown_or_raised
from panelwise.errors import PanelwiseError, one_of
from panelwise.inference.constants import ALPHA
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.covariances.covariance import unless_too_large
from panelwise.inference.distributions import critical_value
from panelwise.inference.safeguards.size_and_power import TOO_OFTEN
from panelwise.inference.trends.relative_magnitudes import JackknifeRelativeMagnitudes, RelativeMagnitudes
from panelwise.inference.trends.restriction import EventStudy, Interval, Restriction
from panelwise.inference.trends.smoothness import JackknifeSmoothness, Smoothness
from panelwise.report.document import Document, Grid, number
from panelwise.report.reportable import OwnEntry
from panelwise.results.estimates import Estimates
from panelwise.results.event_times import EventTimes, of_fit, of_numbers, target_weights
from panelwise.results.fit import Fit
from panelwise.results.result import Result
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESTRICTIONS: dict[str, tuple[type[Restriction], type[Restriction]]] = {
    "relative": (RelativeMagnitudes, JackknifeRelativeMagnitudes),
    "smoothness": (Smoothness, JackknifeSmoothness),
}
_TITLES = {"relative": "relative magnitudes", "smoothness": "smoothness"}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Confidence intervals for one target under each bound on the violation of parallel trends.

    `original` is the interval under exactly parallel trends, and `breakdown` the least bound whose interval holds zero.
    """

    target: str
    estimate: float
    original: Interval
    restriction: str
    breakdown: float
    level: float
    method: str
    _intervals: pd.DataFrame
    _reference: str
    _cautions: Sequence[Caution]

    def tidy(self) -> pd.DataFrame:
        """The interval's `lower` and `upper` end, by bound.

        >>> list(pw.sensitivity(events, bounds=[0.5, 1]).tidy().index)
        [0.5, 1.0]
        """
        frame = self._intervals.copy()
        frame.attrs["cautions"] = self.cautions
        return frame

    def plot(self, *, ax: "Axes | None" = None, notes: bool = True, cautions: bool = True) -> "Figure":
        """The original interval, and one for each bound. `notes` and `cautions` are as in `iplot`.

        >>> len(pw.sensitivity(events).plot().axes)
        1
        """
        from panelwise.report.sensitivity_plot import by_bound

        label = f"{100 * self.level:g}% interval for {self.target}"
        shown = shown_or_raised([one.fact for one in self._cautions], cautions)
        lines = [self._meaning, *shown]
        return by_bound(self._intervals, self.original, self.breakdown, self.restriction, label, lines, ax, notes)

    def _rows(self) -> dict[str, OwnEntry]:
        """For a table, by the words that follow the row's label."""
        intervals = {f"bound {bound:g}": (lower, upper) for bound, lower, upper in self._intervals.itertuples()}
        rows = {
            f"{self.level:.0%} interval, {name}": OwnEntry(ends, cautions=self._cautions)
            for name, ends in intervals.items()
        }
        return rows | {"breakdown value": OwnEntry(self.breakdown, cautions=self._cautions)}

    @property
    def _meaning(self) -> str:
        value, is_relative = number(self.breakdown, 3), self.restriction == "relative"
        if self.breakdown == 0:
            allowed = "with parallel trends" if is_relative else "if the difference in trends is a straight line"
            return f"The breakdown value is 0: even {allowed}, the interval holds zero."
        if is_relative:
            return (
                f"The breakdown value is {value}: the effect is significant unless the violation of parallel trends "
                f"can move, between two periods after {self._reference}, by {value} times its largest move before."
            )
        return (
            f"The breakdown value is {value}: the effect is significant unless the slope of the difference in trends "
            f"can change by {value} from one period to the next."
        )

    def _document(self) -> Document:
        rows = [["parallel trends", *map(number, self.original)]]
        rows += [[f"{bound:g}", number(lower), number(upper)] for bound, lower, upper in self._intervals.itertuples()]
        return [
            [
                f"Sensitivity to parallel trends (Rambachan and Roth), under {_TITLES[self.restriction]}",
                f"Target: {self.target}, estimated at {number(self.estimate)} against the reference {self._reference}",
                f"{100 * self.level:g}% intervals: {self.method}",
            ],
            Grid(["bound", "lower", "upper"], rows),
            self._meaning,
            [caution.line for caution in self._cautions],
        ]


def _read_bounds(bounds: Any) -> list[float]:
    values = list(bounds) if isinstance(bounds, Iterable) else [bounds]
    if not values or not all(isinstance(one, Real) and 0 <= float(one) < math.inf for one in values):
        raise PanelwiseError(f"{argument('bounds')} takes numbers of zero or more, such as 0.5, 1, 2; got {bounds!r}.")
    return list(dict.fromkeys(map(float, values)))


def _round_bounds(reach: float) -> list[float]:
    """From zero to just past this one, in at most eight round steps."""
    power = 10.0 ** math.floor(math.log10(reach / 8))
    step = next(power * digit for digit in (1, 2, 2.5, 5, 10) if power * digit >= reach / 8)
    return [float(f"{step * at:.12g}") for at in range(math.ceil(reach / step - 1e-9) + 1)]


def _miss_rate(dof: float, n_tuned: int) -> float:
    """Of a 95% interval that takes V as known, when V is Wishart on `dof` and so many weights are tuned to it.

    Tuning leaves dof - p degrees of freedom, and multiplies the true variance by (dof - 1)/(dof - p - 1) (Rao 1967).
    """
    if not (left := dof - n_tuned) > 1:
        return 1.0
    shrunk = math.sqrt(left / dof * (left - 1) / (dof - 1))
    return float(2 * scipy.special.stdtr(left, -critical_value(1 - ALPHA, math.inf) * shrunk))


def _few_clusters(fit: Estimates, row: Array, n_tuned: int) -> list[Caution]:
    sampling = fit._sampling
    dof = sampling.reference(row[None]).dof
    has_jackknife = len(fit.n_clusters) == 1 and not (isinstance(fit, Fit) and fit._regression.stages)
    if has_jackknife:
        with unless_too_large(found := list[Caution](), "the clusters are few"):
            dof = min(dof, float(sampling.jackknife_moments(row[None]).dof[0]))
        if found:
            return found
    if math.isinf(dof) or _miss_rate(dof, n_tuned) <= TOO_OFTEN:
        return []
    fact = (
        f"These intervals take the covariance as known, but with so few effective clusters it has about {dof:.0f} "
        "degrees of freedom. So they are too narrow."
    )
    return [Caution(Doubt.OVER_REJECTION, fact, Advice("Use {}.", vcov("hansen")) if has_jackknife else "")]


def _early_reference(events: EventTimes) -> list[Caution]:
    first = events.times[events.n_leads]
    if not (isinstance(first, Real) and first < 0 <= events.times[-1]):
        return []
    fact = f"The reference is {events.reference}, so the event times from {first:g} on count as effects."
    return [Caution(Doubt.MODEL, fact, severity=Severity.NOTE)]


def _of_estimates(
    fit: Estimates, events: EventTimes, study: EventStudy, n_tuned: int
) -> tuple[EventStudy, list[Caution]]:
    """The study with its jackknife, if the fit has Hansen's; and the cautions that it brings."""
    sampling = fit._sampling
    on_terms = 1.0 * (np.array(events.terms)[:, None] == np.array(sampling.terms))
    cautions = about(sampling.general_cautions, events.terms)

    def jackknife(rows: Array) -> tuple[Moments, Array]:
        return sampling.jackknife_moments(rows @ on_terms), sampling.iid_covariance(rows @ on_terms).diagonal()

    row = study.target @ on_terms
    if sampling.scale is None and (few := _few_clusters(fit, row, n_tuned)):
        return study, cautions + few
    # Their advice would name the target, which is no term.
    cautions += [
        replace(one, advice="") for one in sampling.cautions_for(row[None], "the target") if one not in cautions
    ]
    return study if sampling.scale is None else replace(study, jackknife=jackknife), cautions


@serial_blas
def sensitivity(
    events: Estimates | pd.Series,
    *,
    target: Any = None,
    restriction: str = "relative",
    bounds: float | Iterable[float] | None = None,
    level: float = 0.95,
    factor: str | None = None,
    vcov: Any = None,
) -> Sensitivity:
    """Intervals for θ = l'τ, where the event study estimates τ + δ and δ is only bounded (Rambachan and Roth 2023).

    Under Hansen's jackknife they allow for the noise in the covariance too, and so hold with few treated clusters.

    Args:
        events: a group-time result by event time; a fit with `i()`; or a Series of estimates by event time. The one
            event time that is left out is the reference.
        target: an event time, or a mapping from event times to weights. By default the mean of the effects.
        restriction: "relative" magnitudes, where each step of δ after the reference is at most M̄ times the largest
            before; or "smoothness", where δ's slope changes by at most M in a period.
        bounds: values of M̄ or M. By default a range that shows the breakdown value.
        level: of the intervals.
        factor: which `i()` of a fit, if it has several.
        vcov: the covariance of a Series.

    >>> bool(pw.sensitivity(events, target=0).breakdown >= 0)
    True
    """
    restriction = one_of(argument("restriction"), restriction, _RESTRICTIONS)
    cautions, values = check_level(level), None if bounds is None else _read_bounds(bounds)
    if isinstance(events, pd.Series):
        read = of_numbers(events, vcov)
    elif not isinstance(events, Estimates):
        raise PanelwiseError(
            "sensitivity takes one event study: a result of staggered or feols, or a Series of estimates by event "
            f"time; got a {type(events).__name__}."
        )
    elif vcov is not None:
        raise PanelwiseError("vcov goes with a Series of estimates. To change a fit's covariance, use its with_vcov().")
    else:
        read = of_fit(events, factor)
    weights, name = target_weights(read, target)
    study, own = EventStudy(read.beta, read.vcov, read.n_leads, weights), _early_reference(read)
    if not (deviation := float(study.deviation(weights))) > 0:
        raise PanelwiseError(f"Under this covariance, {name} has no variance.")
    if isinstance(events, Estimates):
        study, inherited = _of_estimates(events, read, study, (read.n_leads - 1) * (restriction == "smoothness"))
        own += inherited
    if study.jackknife is None and np.linalg.matrix_rank(read.vcov, 1e-9 * read.vcov.max(), hermitian=True) < len(
        weights
    ):
        fact = "The covariance is singular, as with few clusters, so the intervals may be far too narrow."
        own.append(Caution(Doubt.VARIANCE, fact))
    announce(one for one in own if one not in getattr(events, "_cautions", ()))
    is_hansen, estimate = study.jackknife is not None, float(weights @ read.beta)
    chosen, margin = (
        _RESTRICTIONS[restriction][is_hansen](study, level),
        deviation * float(critical_value(level, math.inf)),
    )
    original = (
        JackknifeRelativeMagnitudes(study, level).interval(0) if is_hansen else (estimate - margin, estimate + margin)
    )
    breakdown = chosen.breakdown()
    values = values or _round_bounds(max(2 * chosen.usual_bound, 1.2 * breakdown if math.isfinite(breakdown) else 0))
    intervals = pd.DataFrame(map(chosen.interval, values), pd.Index(values, name="bound"), ["lower", "upper"])
    method = "the hybrid test" if restriction == "relative" else "fixed length"
    method = (
        "fixed contrasts under Hansen's jackknife" if is_hansen else f"{method}, with the covariance taken as known"
    )
    kept = list(dict.fromkeys([*cautions, *own]))
    return Sensitivity(name, estimate, original, restriction, breakdown, level, method, intervals, read.reference, kept)
