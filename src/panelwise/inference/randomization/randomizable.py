"""A hypothesis of any estimator, ready for randomization inference."""

from abc import ABC, abstractmethod

import numpy as np

from panelwise.advice import IN_MEMORY
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.instruments.first_stage import OnInstruments
from panelwise.inference.randomization.assignment import Assignment, StatedDesign
from panelwise.inference.randomization.permuter import Permuter
from panelwise.inference.randomization.regression_assignment import RegressionAssignment, stated_assignment
from panelwise.inference.randomization.regression_permuters import PermutedModel, regression_permuter
from panelwise.runtime.jit import Array


class Randomizable(ABC):
    """Restrictions are matrices of rows × the estimator's terms."""

    @abstractmethod
    def assignment(self, restrictions: Array, stated: StatedDesign) -> Assignment: ...

    @abstractmethod
    def permuter(self, restrictions: Array, constant: float, assignment: Assignment) -> Permuter:
        """`constant` is added to the first restriction's estimate."""


class RandomizableRegression(Randomizable):
    """With instruments, those are permuted in the regression of y - Dθ₀ on them (Imbens and Rosenbaum 2005)."""

    def __init__(self, regression: Regression, choice: CovarianceChoice) -> None:
        self._regression, self._choice = regression, choice

    def _model(self, restrictions: Array, constant: float) -> PermutedModel:
        regression, feature = self._regression, "Randomization inference"
        value = float(restrictions[0] @ regression.ols.coef + constant)
        if regression.stages is None:
            return PermutedModel(in_memory(regression, feature), restrictions, value)
        model, terms = OnInstruments(regression, self._choice), regression.ols.terms
        named = [terms[row.argmax()] for row in restrictions if np.count_nonzero(row) == 1 and row.sum() == 1]
        if sorted(named) != sorted(model.endogenous) or len(named) < len(restrictions):
            raise PanelwiseError(
                f"With instruments, randomization inference permutes them, and tests all the endogenous terms at once: "
                f"{listed(model.endogenous)}."
            )
        columns = (model.d[:, model.endogenous.index(name)] for name in named)
        first_stages = tuple(in_memory(model.regress(column, "a first stage"), feature) for column in columns)
        rows = in_memory(model.under_null(model.beta), feature)
        return PermutedModel(rows, np.eye(rows.ols.k)[-len(model.instruments) :], value, first_stages)

    def assignment(self, restrictions: Array, stated: StatedDesign) -> Assignment:
        if not isinstance(self._regression, MemoryRegression):
            raise PanelwiseError(f"Randomization inference needs the rows in memory. {IN_MEMORY}.")
        model = self._model(restrictions, 0)
        return stated_assignment(model.rows, self._choice, model.restrictions, stated)

    def permuter(self, restrictions: Array, constant: float, assignment: Assignment) -> Permuter:
        assert isinstance(assignment, RegressionAssignment)
        return regression_permuter(self._model(restrictions, constant), assignment, self._choice)
