"""The test of Anderson and Rubin (1949), which holds however weak the instruments are, and the set that inverts it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from panelwise.errors import PanelwiseError
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.instruments.first_stage import OnInstruments
from panelwise.inference.wald import quadratic_form
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import linalg

Intervals = list[tuple[float, float]]


def no_effect(model: OnInstruments) -> Restrictions:
    return Restrictions(model.rows, np.zeros(len(model.rows)), " = ".join([*model.instruments, "0"]))


def hull(intervals: Intervals) -> tuple[float, float]:
    return (intervals[0][0], intervals[-1][1]) if intervals else (np.nan, np.nan)


def _quadratic_roots(terms: Sequence[Array]) -> Array:
    """Where det(A + sB + s²C) = 0. The real parts of complex roots do no harm, and catch a double root."""
    a, b, c = np.array(terms) / np.abs(terms).max()
    zero, one = np.zeros(a.shape), np.eye(len(a))
    above, below = linalg().eigvals(
        np.block([[zero, one], [-a, -b]]), np.block([[one, zero], [zero, c]]), homogeneous_eigvals=True
    )
    finite = np.abs(below) > 1e-14 * np.abs(above)
    return (above[finite] / below[finite]).real


class Inversion:
    """The Wald statistic at every β, for one endogenous term.

    With β = b - sκ, the outcome y - βd is u + sκd. Each covariance is quadratic in s, so three of them give all.
    """

    def __init__(self, model: OnInstruments) -> None:
        lengths = np.linalg.norm(model.free_of_controls(np.column_stack([model.u, model.d])), axis=0)
        self._model, self._kappa = model, float(lengths[0] / lengths[1]) or 1.0
        step = self._kappa * model.d[:, 0]
        at_zero, at_one = (np.array(model.covariance(outcome).parts) for outcome in (model.u, model.u + step))
        square = self._kappa**2 * np.array(model.first_stages[0].parts)
        self._parts = at_zero, at_one - at_zero - square, square
        self._gaps = model.explained(model.u), model.explained(step)

    def _variance(self, s: float) -> Array:
        parts, rows = self._parts[0] + s * self._parts[1] + s * s * self._parts[2], self._model.rows
        used = rows.any(axis=0)
        return rows[:, used] @ self._model.choice.kind.from_parts(list(parts))[np.ix_(used, used)] @ rows[:, used].T

    def variance(self, beta: float) -> float:
        """Of the coefficient of the one instrument."""
        return float(self._variance((self._model.beta[0] - beta) / self._kappa)[0, 0] / self._model.rows[0, -1] ** 2)

    def _wald(self, s: float) -> float:
        variance = self._variance(s)
        found = quadratic_form(self._gaps[0] + s * self._gaps[1], variance) if variance.diagonal().min() > 0 else None
        return np.inf if found is None else found

    def _landmarks(self, critical: float) -> Array:
        """The values of s at which the statistic may cross the critical value."""
        (g0, g1), rows = self._gaps, self._model.rows
        squares = np.outer(g0, g0), np.outer(g0, g1) + np.outer(g1, g0), np.outer(g1, g1)
        found = [
            _quadratic_roots([critical * rows @ part @ rows.T - gg for part, gg in zip(powers, squares, strict=True)])
            for powers in zip(*self._parts, strict=True)
        ]
        if len(self._model.choice.counted_clusters) > 1 or self._model.choice.kind.is_hac:
            # A covariance with negative eigenvalues is repaired, and is then no longer quadratic.
            found.append(np.sinh(np.linspace(-19, 19, 400)) * 1e-4)
        return np.unique(np.concatenate([*found, [0.0]]))

    def intervals(self, critical: float) -> Intervals:
        """Every β whose Wald statistic is at most `critical`."""
        if np.isinf(critical):
            return [(-np.inf, np.inf)]
        marks = self._landmarks(critical)
        reach = 2 * np.abs(marks).max() + 1
        probes = np.concatenate([[-reach], (marks[:-1] + marks[1:]) / 2, [reach]])

        def excess(s: float) -> float:
            return min(self._wald(s), 1e6 * critical) - critical

        accepted = [excess(s) <= 0 for s in probes]
        crossings = [
            scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, maxiter=2000)
            for (low, high), (before, after) in zip(pairwise(probes), pairwise(accepted), strict=True)
            if before != after
        ]
        ends = [*[-np.inf] * int(accepted[0]), *crossings, *[np.inf] * int(accepted[-1])]
        betas = [float(self._model.beta[0] - self._kappa * s) for s in reversed(ends)]
        return list(zip(betas[::2], betas[1::2], strict=True))

    def at_level(self, level: float) -> Intervals:
        n_instruments = len(self._model.rows)
        dof, factor = self._model.first_stages[0].reference(self._model.rows)
        if not dof > 0:
            raise PanelwiseError("There are too few clusters to test this many instruments.")
        return self.intervals(n_instruments * float(scipy.special.fdtri(n_instruments, dof, level)) / factor)
