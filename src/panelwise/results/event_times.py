"""The event study that `sensitivity` is given: from a staggered design, from a fit with `i()`, or as plain numbers."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Way, argument, option
from panelwise.design.categories import level_name
from panelwise.design.factors import pair_codes
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.report.factor_series import without_codes
from panelwise.report.reportable import FactorSeries
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.staggered_fit import StaggeredFit
from panelwise.runtime.jit import Array

_ROUNDING = 1e-6
"""Of the largest variance. A covariance that was copied with seven digits may be so far from a proper one."""
_UNBINNED = "Give each period a dummy of its own, and drop the observations outside the window."


class EventTimes(NamedTuple):
    """In the order of time, without the reference."""

    times: list[Any]
    reference: str
    n_leads: int
    beta: Array
    vcov: Array
    terms: Sequence[str] = ()


def _as_numbers(times: Sequence[Any]) -> Array:
    if all(isinstance(time, pd.Period) for time in times):
        return np.array([time.ordinal for time in times], float)
    if all(isinstance(time, pd.Timestamp) for time in times):
        months = np.array([12 * time.year + time.month for time in times], float)
        return months if len(set(months)) == len(times) else np.array([time.toordinal() for time in times], float)
    if others := [time for time in times if not isinstance(time, Real) or not np.isfinite(float(time))]:
        raise PanelwiseError(
            f"The event times must be numbers or dates, one for each period, and {others[0]!r} is none. {_UNBINNED}"
        )
    return np.array(times, float)


def _arranged(times: Sequence[Any], stated: Sequence[Any]) -> tuple[Array, int, str]:
    """The order of the estimated times, the number of leads, and the reference: that `stated`, or else the one gap."""
    numbers = _as_numbers([*times, *stated])
    if len(stated) > 1:
        raise PanelwiseError(
            f"The event study has several references: {listed(map(level_name, stated))}. The restrictions need one. A "
            "TWFE fit without never-treated units cannot have that; use the group-time estimator."
        )
    if len(np.unique(numbers)) < len(numbers):
        raise PanelwiseError("Each event time may have only one estimate.")
    ordered = np.sort(numbers)
    step = np.diff(ordered).min(initial=np.inf)
    step = step / 2 if len(numbers) == 2 and not stated and step == 2 else step  # As in -2 and 0.
    gaps = np.flatnonzero(~np.isclose(np.diff(ordered), step))
    if len(gaps) > (not stated) or not np.allclose(np.diff(ordered)[gaps], 2 * step):
        labels = [level_name([*times, *stated][at]) for at in np.argsort(numbers)]
        raise PanelwiseError(
            "The event times must be consecutive but for the one reference, and some are missing: after "
            f"{listed(labels[at] for at in gaps)}. Use a window without gaps."
        )
    if not stated and not len(gaps):
        raise PanelwiseError(
            "No event time is left out between the leads and the effects. Give at least one lead, and leave out the "
            "reference, as in -3, -2, 0, 1."
        )
    reference, own = numbers[-1] if stated else ordered[gaps[0]] + step, numbers[: len(times)]
    if not 0 < (n_leads := int((own < reference).sum())) < len(times):
        raise PanelwiseError(
            f"The event study has no {'effect after' if n_leads else 'lead before'} its reference, and the "
            "restrictions compare the one with the other. Widen the window, or make the last untreated period the "
            "reference."
        )
    name = level_name(stated[0]) if stated else f"{reference:g}" if isinstance(times[0], Real) else "the gap"
    return np.argsort(own), n_leads, name


def _checked(vcov: Array) -> Array:
    slack = _ROUNDING * vcov.diagonal().max()
    if not slack > 0 or np.abs(vcov - vcov.T).max() > slack or np.linalg.eigvalsh(vcov)[0] < -slack * len(vcov):
        raise PanelwiseError(
            "The covariance is not symmetric and positive semi-definite. Copy it with all its digits; or, if it comes "
            "from two-way clustering or a kernel, cluster one way."
        )
    return (vcov + vcov.T) / 2


def _time_of(label: Any) -> Any:
    """A term such as "event::-2" stands for its number."""
    try:
        number = float(label.rpartition("::")[2])
    except (AttributeError, ValueError):
        return label
    return int(number) if number.is_integer() else number


def of_numbers(estimates: pd.Series, vcov: Any) -> EventTimes:
    if vcov is None:
        raise PanelwiseError("With a Series of estimates, give their whole covariance in vcov.")
    if isinstance(vcov, pd.DataFrame) and not all(isinstance(axis, pd.RangeIndex) for axis in vcov.axes):
        vcov, wanted = vcov.rename(index=_time_of, columns=_time_of), list(map(_time_of, estimates.index))
        if not all(axis.is_unique and set(wanted) <= set(axis) for axis in vcov.axes):
            raise PanelwiseError("The rows and columns of vcov must have the labels of the estimates.")
        vcov = vcov.loc[wanted, wanted]
    try:
        beta, matrix = estimates.to_numpy(float), np.asarray(vcov, float)
    except (TypeError, ValueError):
        raise PanelwiseError("The estimates and vcov must be numbers.") from None
    if matrix.shape != (len(beta),) * 2:
        raise PanelwiseError(
            f"vcov must have a row and a column for each of {len(beta)} estimates; got {matrix.shape}."
        )
    # Many programs list the reference, as a zero without a variance.
    is_reference = (np.nan_to_num(beta) == 0) & (np.nan_to_num(matrix.diagonal()) == 0)
    times, kept = list(map(_time_of, estimates.index)), np.flatnonzero(~is_reference)
    order, n_leads, reference = _arranged(
        [times[at] for at in kept], [times[at] for at in np.flatnonzero(is_reference)]
    )
    beta, matrix = beta[kept[order]], matrix[np.ix_(kept[order], kept[order])]
    if not (np.isfinite(beta).all() and np.isfinite(matrix).all()):
        raise PanelwiseError("Some estimates or covariances are missing. Use a window in which all are known.")
    return EventTimes([times[at] for at in kept[order]], reference, n_leads, beta, _checked(matrix))


def _series(factors: Sequence[FactorSeries], factor: str | None) -> FactorSeries:
    if not factors:
        raise PanelwiseError("This fit has no event study. Write one as in 'y ~ i(rel, ref=-1) | unit + year'.")
    names = [":".join([one.variable, *(piece.name for piece in one.times)]) for one in factors]
    chosen = [one for one, name in zip(factors, names, strict=True) if factor == name]
    chosen = chosen or [one for one in factors if factor in (None, one.variable)]
    if not chosen:
        raise unknown("factor", str(factor), names)
    if len(chosen) > 1:
        raise PanelwiseError(
            f"The fit has several sets of dummies. Pick one with {argument('factor')}: {listed(names)}."
        )
    return without_codes(chosen[0])


def _pooled_ends(fit: Fit, terms: Sequence[str], n_leads: int) -> list[str]:
    """Those of the first and last dummies that cover several periods of a unit, where those next to the reference
    cover one. Any two fixed effects may be the unit and time.
    """
    regression = fit._regression
    if not isinstance(regression, MemoryRegression) or len(terms) < 3:
        return []
    rows = []
    for term in (terms[0], terms[-1], terms[min(n_leads, len(terms) - 2)]):
        values = np.abs(regression.regressor_in_full(1.0 * (np.array(fit._terms) == term)))
        rows.append(values > 1e-4 * values.max())  # The dummy is rebuilt from a solver's result.
    for unit, time in permutations(map(regression.factor, regression.request.formula.fixed_effects), 2):
        cells, unit_of_cell, _ = pair_codes(unit, time)
        *ends, middle = (np.bincount(unit_of_cell[np.unique(cells[own])]).max() for own in rows)
        if middle == 1 < max(ends):
            return [term for term, periods in zip((terms[0], terms[-1]), ends, strict=True) if periods > 1]
    return []


def of_fit(fit: Estimates, factor: str | None) -> EventTimes:
    if isinstance(fit, StaggeredFit) and fit.method == "imputation":
        raise PanelwiseError(
            "Imputation's leads and effects have different reference periods, so the restrictions do not apply to "
            f"them (Roth 2024). Give {option('method', 'group-time')}."
        )
    if isinstance(fit, StaggeredFit) and fit._effects.aggregation.kind != "event":
        events = Way("by('event', window=(-5, 5))", "--window=-5,5")
        raise PanelwiseError(f"The sensitivity analysis takes the effects by event time: use {events}.")
    series, sampling = _series(fit._facts().factors, factor), fit._sampling
    if series.places:
        raise PanelwiseError(f"The event times are binned: {listed(map(str, series.places))}. {_UNBINNED}")
    points = [point for point in series.points if point.term]
    times = [point.piece.level for point in points]
    stated = [point.piece.level for point in series.points if not point.term]
    if isinstance(fit, Fit):  # What is omitted as collinear is set to zero too.
        stated += [piece.level for piece in series.unidentified]
    order, n_leads, reference = _arranged(times, stated)
    terms = [str(points[at].term) for at in order]
    if isinstance(fit, Fit) and (pooled := _pooled_ends(fit, terms, n_leads)):
        raise PanelwiseError(f"The event times are binned: {listed(pooled)} covers several periods. {_UNBINNED}")
    own = [sampling.terms.index(term) for term in terms]
    if absent := [term for term, at in zip(terms, own, strict=True) if np.isnan(sampling.se[at])]:
        known = [times[at] for at, term in zip(order, terms, strict=True) if term not in absent]
        example = f", such as {known[0]} to {known[-1]}" if len(known) > 1 else ""
        raise PanelwiseError(
            f"There is no standard error for {listed(absent)}, as when one cluster alone reaches an event time. Use a "
            f"window without them{example}."
        )
    vcov = _checked(sampling.matrix[np.ix_(own, own)])
    return EventTimes([times[at] for at in order], reference, n_leads, sampling.coef[own], vcov, terms)


def target_weights(events: EventTimes, target: Any) -> tuple[Array, str]:
    """l, with zeros for the leads, and its name."""
    effects, weights = list(map(level_name, events.times[events.n_leads :])), np.zeros(len(events.times))
    if target is None and len(effects) > 1:
        weights[events.n_leads :] = 1 / len(effects)
        return weights, f"the mean effect from {effects[0]} to {effects[-1]}"
    is_weighted = isinstance(target, Mapping | pd.Series)
    given = dict(target.items()) if is_weighted else {effects[0] if target is None else target: 1}
    for time, weight in given.items():
        name = level_name(_time_of(time))
        if name not in effects or not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise PanelwiseError(
                f"{argument('target')} is one of the event times after the reference, {listed(effects, 12)}, or gives "
                f"them weights; got {target!r}."
            )
        weights[events.n_leads + effects.index(name)] += weight
    if not weights.any():
        raise PanelwiseError(f"{argument('target')} gives no effect any weight.")
    pairs = (
        f"{weight:g} × the effect at {time}"
        for time, weight in zip(effects, weights[events.n_leads :], strict=True)
        if weight
    )
    return weights, " + ".join(pairs).replace(
        "+ -", "- "
    ) if is_weighted else f"the effect at {effects[weights.argmax() - events.n_leads]}"
