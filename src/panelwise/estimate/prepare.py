"""From a table to coded ids, the singleton mask and columns of numbers."""

from dataclasses import replace

import numpy as np

from panelwise.absorb.singletons import find_singletons
from panelwise.design.factors import Factor, cross, encode
from panelwise.design.formula import Grouping
from panelwise.design.sample import CompleteRows, Request
from panelwise.design.table import Table
from panelwise.design.terms import Terms
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each

MAX_ROWS = 2**31 - 2


class Prepared:
    """The complete rows in input order, singletons still among them."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request = table, request
        self._terms = Terms.of(request.formula)
        self.rows = rows = CompleteRows(table, request)
        rows.account.require_rows(dropping_singletons=False)
        if len(rows.frame) > MAX_ROWS:
            raise TooLargeError(f"At most {MAX_ROWS:,} rows can be fitted in memory. Pass a Dask frame.")
        self._values = self._terms.evaluate(self._terms.variables(rows), rows.name_row)

        groupings = list(dict.fromkeys([*request.formula.effects, *request.clusters]))
        names = list(dict.fromkeys(name for grouping in groupings for name in grouping))
        coded = dict(zip(names, each(encode, [rows.frame[name] for name in names], len(rows.frame)), strict=True))
        self.factors: dict[Grouping, Factor] = {g: cross([coded[name] for name in g]) for g in groupings}
        self.effects = [self.factors[effect] for effect in request.formula.effects]
        self.not_single, rounds = find_singletons(self.effects, rows.weights if request.frequency else None)
        self.account = replace(rows.account, singleton_rounds=rounds)

    def columns(self, keep: Array | None) -> tuple[Terms, list[Array]]:
        """The regressors and the outcome, coded for the rows in `keep`."""
        terms = self._terms.learn(self._values, keep)
        return terms, terms.columns(self._values, keep)


def nonzero_rows(column: Array, keep: Array | None) -> tuple[Array, bool] | None:
    """For a dummy or a dose: which rows are not zero, as bits, and whether they are all one."""
    probe = column[:: max(len(column) // 256, 1)]
    if probe.all() and not (probe == 1).all():
        return None
    nonzero, ones = column != 0, column == 1
    if keep is not None and len(keep) == len(column):
        nonzero, ones = nonzero[keep], ones[keep]
    return np.packbits(nonzero), np.count_nonzero(nonzero) == np.count_nonzero(ones)
