"""The terms that use the treatment, as they would be had each unit been given any other path.

Such a term depends on the path, and on the row's *context*: its period, and its other columns that the term uses. So it
is a table of paths × contexts × terms, which are the potential regressors. A continuous treatment times a continuous
covariate would make that table too large, and is then worked out for each batch of permutations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, Spectrum
from panelwise.cautions import muted
from panelwise.design.columns import ColumnSet
from panelwise.design.expressions import in_rows
from panelwise.design.factors import Factor, cross, encode
from panelwise.design.request import CompleteRows
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.randomization.assignment_set import distinct_rows
from panelwise.inference.randomization.treatment_columns import MOST_CELLS, TreatmentColumns
from panelwise.runtime.jit import Array

_MOST_ARMS = 200
"""With more paths than this, the treatment is a measure, and has no arms to leave out."""


def _example_rows(factor: Factor) -> Array:
    rows = np.empty(factor.size, np.int64)
    rows[factor.codes] = np.arange(len(factor.codes))
    return rows


class Split(NamedTuple):
    """The rebuilt terms, recombined: those that are tested, and then the others that a permutation moves."""

    columns: Array
    """Rebuilt terms × those combinations."""
    coefficients: Array
    """Those combinations × rebuilt terms: takes the terms' coefficients to theirs."""


class RebuiltTerms:
    def __init__(
        self, rows: MemoryRegression, treatment: TreatmentColumns, tested: Sequence[str], by: Sequence[str]
    ) -> None:
        coding, formula, kept = rows.terms, rows.terms.formula, rows.ols.terms
        self._coding, self._moved = coding, set(treatment.columns)
        # A term such as I(state < 3):post names the treated units by their id, which other terms use as an id.
        only_tested = self._moved & set(by)
        self._blocks = [
            block
            for block in coding.blocks
            if (moved := self._moved.intersection(formula.columns_in(*(one.code for one in block.encodings))))
            and set(block.names) & set(tested if moved <= only_tested else kept)
        ]
        names = [name for block in self._blocks for name in block.names]
        self._kept = [at for at, name in enumerate(names) if name in kept]
        self.positions = np.array([kept.index(names[at]) for at in self._kept])
        """Among the regression's terms."""
        self._read_variables(rows, treatment)
        others = [treatment.data.factor(name) for name in self._used if name not in self._moved]
        context = cross([encode(treatment.periods), *others])
        self.context, self._row_of_context = context.codes, _example_rows(context)
        self._period_of_context = treatment.periods[self._row_of_context]
        self._row_of_state = _example_rows(treatment.states)
        self._states, self.paths = treatment.paths()
        self.table: Array | None = None
        if len(self._states) * context.size * len(self._kept) <= MOST_CELLS:
            self._tabulate(len(self._states), context.size)

    def _read_variables(self, rows: MemoryRegression, treatment: TreatmentColumns) -> None:
        """The expressions' values as observed, and the columns of those that mix the treatment with others."""
        coding, formula, keep = self._coding, self._coding.formula, rows.groups.keep
        codes = list(dict.fromkeys(one.code for block in self._blocks for one in block.encodings))
        self._used = formula.columns_in(*codes)
        request = replace(rows.request, weights=None, subset=None)
        with muted():
            complete = CompleteRows(treatment.data.fetched(self._used), request, self._used)
            self._variables = complete.variables(keep, [coding.expressions[code] for code in codes])
            self._observed = coding.evaluate(self._variables, codes)
        # The variables are in the input's order, and the rows in the regression's.
        self._place = np.empty(rows.layout.rows, np.int64)
        self._place[rows.layout.kept_positions] = np.arange(rows.layout.rows)

    def _evaluate(self, paths: Array, contexts: Array) -> Array:
        """Pairs of a path and a context × terms."""
        formula, values = self._coding.formula, {}
        donors = self._place[self._row_of_state[self._states[paths, self._period_of_context[contexts]]]]
        own = self._place[self._row_of_context[contexts]]
        for code, observed in self._observed.items():
            is_moved = [name in self._moved for name in formula.columns_in(code)]
            if all(is_moved) or not any(is_moved):
                values[code] = in_rows(observed, donors if any(is_moved) else own)
                continue
            expression = self._coding.expressions[code]
            if expression.mixes_rows:
                raise PanelwiseError(f"{expression.typed} depends on other rows, so it cannot be rebuilt.")
            source = {
                alias: donors if formula.variables[alias].column in self._moved else own for alias in expression.names
            }
            with muted():
                values |= self._coding.evaluate(
                    {alias: self._variables[alias][at] for alias, at in source.items()}, [code]
                )
        columns = ColumnSet([part for block in self._blocks for part in block.parts(values)], len(paths))
        found = np.column_stack([columns[at] for at in self._kept])
        if not np.isfinite(found).all():
            raise PanelwiseError(f"Under some assignments of {listed(sorted(self._moved))}, a term is not finite.")
        return found

    def _tabulate(self, n_paths: int, n_contexts: int) -> None:
        """Paths that give the same terms become one, so that no permutation is counted twice."""
        table = self._evaluate(*np.divmod(np.arange(n_paths * n_contexts), n_contexts)).reshape(n_paths, -1)
        distinct, merged = distinct_rows(table)
        self.table, self.paths = distinct.reshape(len(distinct), n_contexts, -1), merged[self.paths]

    def values(self, paths: Array, contexts: Array, split: Split) -> Array:
        """The moving combinations, in a last axis, for these arrays of paths and contexts."""
        if self.table is None:
            pairs = (part.ravel() for part in np.broadcast_arrays(paths, contexts))
            return (self._evaluate(*pairs) @ split.columns).reshape(*paths.shape, -1)
        flat = self.table.reshape(-1, len(self._kept)) @ split.columns
        return flat.take(paths * np.int64(self.table.shape[1]) + contexts, axis=0)

    def _variation(self, paths: Array | slice) -> tuple[Array, Spectrum, Array]:
        """These paths' terms less their mean in each context, that table's cross-product, and each term's scale."""
        assert self.table is not None
        scale = np.ptp(self.table, axis=(0, 1))
        scale[scale == 0] = 1
        centred = (self.table[paths] - self.table[paths].mean(axis=0)) / scale
        return centred, Spectrum.of(np.tensordot(centred, centred, ((0, 1), (0, 1))), largest=None), scale

    def compared_paths(self, restrictions: Array) -> Array:
        """A flag for each path: whether the hypothesis compares it. `restrictions` is on the rebuilt terms.

        Fit the terms to a sample that has every path in every context. The restrictions' estimates are then weighted
        sums over the paths. An arm with terms of its own, and no weight in those sums, has no part in the hypothesis.
        """
        is_compared = np.ones(self.paths.max() + 1, bool)
        if self.table is None or len(self._kept) == 1 or len(is_compared) > _MOST_ARMS:
            return is_compared
        centred, spectrum, scale = self._variation(slice(None))
        rows = restrictions / scale
        if ((rows @ spectrum.null_vectors) ** 2).sum() > NULL_EIGENVALUE * (rows**2).sum():
            raise PanelwiseError("This hypothesis is no comparison of arms, so it has no randomization test.")
        weights = ((centred @ (spectrum.inverse @ rows.T)) ** 2).sum(axis=(1, 2))
        for path in np.flatnonzero(weights <= NULL_EIGENVALUE * weights.max()):
            without = self._variation(np.arange(len(is_compared)) != path)[1]
            is_compared[path] = without.is_null.sum() == spectrum.is_null.sum()
        return is_compared

    def split(self, restrictions: Array, compared: Array) -> Split:
        """What is the same under all the `compared` paths, such as the sum of two arms' dummies, does not move."""
        tested = np.linalg.pinv(restrictions)
        others = np.linalg.qr(restrictions.T, mode="complete")[0][:, len(restrictions) :]
        n_moving = len(self._kept)
        if self.table is not None and others.size:
            centred, _, scale = self._variation(compared)
            others = np.linalg.qr(others * scale[:, None])[0]
            variation = centred.reshape(-1, len(scale)) @ others
            spectrum = Spectrum.of(variation.T @ variation, largest=(centred**2).sum())
            others = (others @ spectrum.vectors / scale[:, None])[:, ::-1]
            n_moving -= spectrum.is_null.sum()
        whole = np.hstack([tested, others])
        return Split(whole[:, :n_moving], np.linalg.inv(whole)[:n_moving])
