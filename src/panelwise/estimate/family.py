"""The models of several outcomes on the same regressors. One pass over the rows serves them all."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from panelwise.runtime.jit import Array

_Sums = TypeVar("_Sums")


class Family:
    def __init__(self) -> None:
        self.residuals: list[Array] = []
        """For each model, the combination of the shared columns that gives its u."""
        self.memo: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": {}}

    def sums(self, key: Hashable, to_u: Array, most: int, compute: Callable[[Array], Sequence[_Sums]]) -> _Sums:
        """Those of one model. `compute` takes up to `most` columns like `to_u`, and the others' sums are kept."""
        if (key, to_u.tobytes()) not in self.memo:
            others = (one for one in self.residuals if (key, one.tobytes()) not in self.memo)
            batch = list({one.tobytes(): one for one in (to_u, *others)}.values())[: max(most, 1)]
            found = compute(np.array(batch).T)
            self.memo.update(((key, one.tobytes()), sums) for one, sums in zip(batch, found, strict=True))
        return cast(_Sums, self.memo[key, to_u.tobytes()])
