"""Exact simulation, with an error for every row: for small data, and for large effects that are not nested."""

from collections.abc import Collection, Iterator

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.inference.audit.models import EXPLICIT_UNITS, AuditDesign
from panelwise.inference.audit.replications import Replications, WildInputs
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array

_CELLS = 1 << 22
_WILD_CELLS = 50_000_000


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
        self._explicit = np.empty(0, int)
        if "wild" in methods:
            self._prepare_wild()

    def _prepare_wild(self) -> None:
        self._explicit = self._design.most_influential(min(EXPLICIT_UNITS, max(_WILD_CELLS // len(self._a), 12)))
        self._members = [np.flatnonzero(self._codes == unit) for unit in self._explicit]
        spread = np.zeros((len(self._a), len(self._explicit)))
        for at, rows in enumerate(self._members):
            spread[rows, at] = self._a[rows]
        self._regression.residualise(spread)
        self._reach = [spread[rows] for rows in self._members]
        self._slope = self._transfer(self._a[:, None])[0]
        if len(self._explicit) < len(self._design.units.sizes):
            units = self._design.units.noun
            self.approximations.append(
                f"The wild bootstrap's rates are approximate: all but {len(self._explicit)} {units} are pooled."
            )

    def _transfer(self, residuals: Array) -> Array:
        return np.stack(
            [residuals[rows].T @ reach for rows, reach in zip(self._members, self._reach, strict=True)], axis=2
        )

    def _by_unit(self, values: Array, weights: Array) -> Array:
        return group_sums((values, weights), self._codes, len(self._design.units.sizes))

    def _wild(self, residuals: Array) -> WildInputs | None:
        if not len(self._explicit):
            return None
        scores = self._by_unit(residuals, self._a)
        pooled = (
            (np.delete(scores, self._explicit, axis=0) ** 2).sum(axis=0) if len(self._explicit) < len(scores) else None
        )
        shares = self._design.units.shares[self._explicit]
        return WildInputs(scores[self._explicit].T, self._transfer(residuals), self._slope, shares, pooled)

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
            errors = noise * np.sqrt(own)[:, None]
            if model.shock.any():
                scale = np.sqrt(model.shock) * design.shock_scale
                errors += a[:, None] * (scale[:, None] * shocks)[self._codes]
            estimates = a @ errors
            self._regression.residualise(errors)
            squared = errors**2 if hidden is None else errors**2 + own[:, None] * hidden
            squares = {name: weights @ squared for name, weights in self._row_weights.items()}
            if design.units.cluster is not None:
                sums = self._by_unit(errors, np.sqrt(self._copies))
                squares["between"] = (1 / design.units.sizes) @ sums**2
            yield Replications(estimates, squares, self._wild(errors))
