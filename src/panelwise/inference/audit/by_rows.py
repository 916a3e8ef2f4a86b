"""Exact simulation, with a disturbance for every row: for small data, and for large fixed effects that are not nested.

Draw e from the model. Then the estimate's error is a'e, the residuals are (I - H)e, and each method's variance is a
weighted sum of their squares. All models share their draws. Arrays are rows × replications.
"""

from collections.abc import Collection, Iterator

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.inference.audit.models import MOST_SIMULATED_EXACTLY, AuditDesign
from panelwise.inference.audit.replications import Replications, WildInputs
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array

_CELLS = 1 << 22
"""A batch's disturbances take 32 MB."""
_WILD_CELLS = 50_000_000
"""The wild bootstrap keeps a column as long as the data for each exact unit, in 400 MB at most."""


class RowSimulator:
    def __init__(self, contrast: Contrast, design: AuditDesign, methods: Collection[str]) -> None:
        self._design, self._regression = design, contrast.rows
        local, cluster = self._regression, design.units.cluster
        self._a = a = local.values[:, :-1] @ contrast.direction
        self._codes = np.arange(len(a), dtype=np.int32) if cluster is None else local.factor(cluster).codes
        self._copies = np.ones(len(a)) if local.copies is None else local.copies
        self.batch = min(max(_CELLS // len(a), 4), 50)
        self.approximations = list[str]()

        self._row_weights = {"rss": np.ones(len(a)), "HC0": a**2 / self._copies}
        if "HC3" in methods:
            self._row_weights["HC3"] = self._row_weights["HC0"] * inflation(local.leverage().values, 2)
        self._exact = np.empty(0, int)
        if "wild" in methods:
            self._prepare_wild()

    def _prepare_wild(self) -> None:
        """A draw's score in unit h is Σ_g v_g û_g'[(I - H)a_h]_g, so each exact unit's (I - H)a_h is kept."""
        self._exact = self._design.most_influential(min(MOST_SIMULATED_EXACTLY, max(_WILD_CELLS // len(self._a), 12)))
        self._members = [np.flatnonzero(self._codes == unit) for unit in self._exact]
        spread = np.zeros((len(self._a), len(self._exact)))
        for at, rows in enumerate(self._members):
            spread[rows, at] = self._a[rows]
        self._regression.residualise(spread)
        self._reach = [spread[rows] for rows in self._members]
        self._slope = self._transfer(self._a[:, None])[0]
        if len(self._exact) < len(self._design.units.sizes):
            units = self._design.units.noun
            self.approximations.append(
                f"The wild bootstrap's rates are approximate: all but {len(self._exact)} {units} are approximated."
            )

    def _transfer(self, residuals: Array) -> Array:
        return np.stack(
            [residuals[rows].T @ reach for rows, reach in zip(self._members, self._reach, strict=True)], axis=2
        )

    def _by_unit(self, values: Array, weights: Array) -> Array:
        return group_sums((values, weights), self._codes, len(self._design.units.sizes))

    def _wild(self, residuals: Array) -> WildInputs | None:
        if not len(self._exact):
            return None
        scores = self._by_unit(residuals, self._a)
        approximated = (
            (np.delete(scores, self._exact, axis=0) ** 2).sum(axis=0) if len(self._exact) < len(scores) else None
        )
        partial_leverage = self._design.units.partial_leverage[self._exact]
        return WildInputs(scores[self._exact].T, self._transfer(residuals), self._slope, partial_leverage, approximated)

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        design, a = self._design, self._a
        noise = rng.standard_normal((len(a), reps))
        shocks = rng.standard_normal((len(design.units.sizes), reps))
        # The copies of a row differ from their mean by noise that only the row-by-row sums of squares see.
        hidden = (
            None
            if self._regression.copies is None
            else 2 * rng.gamma((self._copies[:, None] - 1) / 2, size=noise.shape)
        )
        for model in design.models:
            own = model.noise[self._codes]
            disturbances = noise * np.sqrt(own)[:, None]
            if model.shock.any():
                scale = np.sqrt(model.shock) * design.shock_scale
                disturbances += a[:, None] * (scale[:, None] * shocks)[self._codes]
            estimates = a @ disturbances
            self._regression.residualise(disturbances)
            squared = disturbances**2 if hidden is None else disturbances**2 + own[:, None] * hidden
            squares = {name: weights @ squared for name, weights in self._row_weights.items()}
            if design.units.cluster is not None:
                sums = self._by_unit(disturbances, np.sqrt(self._copies))
                squares["between"] = (1 / design.units.sizes) @ sums**2
            yield Replications(estimates, squares, self._wild(disturbances))
