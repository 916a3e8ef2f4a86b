"""Further regressions among a fit's own columns. They need no pass over the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from panelwise.design.formula import Parts, split_formula
from panelwise.estimate.ols import solve
from panelwise.estimate.regression import Regression
from panelwise.runtime.jit import Array

_Regression = TypeVar("_Regression", bound=Regression)


def spanning(regression: _Regression, columns: Array) -> _Regression:
    """These combinations in the place of [Q, u], for sums over rows and clusters. It is no regression."""
    k = columns.shape[1] - 1
    solution = replace(
        regression.ols,
        terms=tuple(map(str, range(k))),
        coef=np.zeros(k),
        transform=np.eye(k),
        rotation=np.eye(k + 1),
        kept=np.arange(k),
    )
    return regression.with_solution(columns, solution)


def derived(
    regression: _Regression, regressors: Array, outcome: Array, name: str, more: Mapping[str, Array] | None = None
) -> _Regression:
    """OLS of a combination of the columns on some of them, and on `more` combinations."""
    terms, formula, more = regression.terms, regression.request.formula, more or {}
    names = [*(terms.names[column] for column in regressors), *more]
    columns = np.column_stack([np.eye(len(regression.gram))[:, regressors], *more.values(), outcome])
    small, scale = regression.root @ columns, regression.scale.mixed(columns)
    solution = solve(small.T @ small, lambda: small, scale, names, bool(formula.absorbed), terms.reports_intercept)
    other = regression.with_solution(columns, solution)
    shown = " + ".join(names[int(terms.reports_intercept) :]) or "1"
    other.outcome_name = name
    other.text = str(Parts(name, shown, split_formula(formula.text).effects, "", ""))
    return other
