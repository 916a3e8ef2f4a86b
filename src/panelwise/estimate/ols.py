"""Least squares on columns that are already free of fixed effects. The outcome is the last column."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import chunks, each, row_lanes

_NEGLIGIBLE = 1e-9
_WELL_CONDITIONED = 1e5
ABSORBED = "absorbed by the fixed effects"
ZERO = "zero in every row"


class Scale(NamedTuple):
    """The columns as they came, before any effect was partialled out."""

    shift: Array
    """What was subtracted from each, so that a large mean costs no digits."""
    squares: Array
    sums: Array
    weight: float

    def mixed(self, combination: Array) -> "Scale":
        """Of these combinations of the columns. Their squares are only a bound, unless each is one column."""
        return Scale(
            self.shift @ combination,
            (np.sqrt(self.squares) @ np.abs(combination)) ** 2,
            self.sums @ combination,
            self.weight,
        )

    @property
    def noise(self) -> Array:
        """The norm below which what is left of a column is only rounding."""
        rounding = 8 * sys.float_info.epsilon * self.weight**0.5 * np.abs(self.shift)
        return _NEGLIGIBLE * np.sqrt(self.squares) + rounding


@dataclass(frozen=True, eq=False)
class Solution:
    """Inference works with orthonormal regressors Q = X̃T and their slopes θ. Then b = Tθ and M = TT'."""

    terms: tuple[str, ...]
    omitted: dict[str, str]
    kept: Array
    causes: dict[int, Array]
    """By omitted column, the others that it is collinear with."""
    null_combination: Array
    """A random combination of the omitted columns' relations, which is zero in every row once the effects are out."""
    coef: Array
    transform: Array
    theta: Array
    rotation: Array
    """Takes the columns [X̃, ỹ] to [Q, u]."""
    shift: Array
    weight: float
    tss: float
    tss_within: float
    outcome_noise: float
    outcome_mean: float

    @property
    def k(self) -> int:
        return len(self.terms)

    def reordered(self, order: Array) -> "Solution":
        terms = tuple(self.terms[at] for at in order)
        return replace(self, terms=terms, kept=self.kept[order], coef=self.coef[order], transform=self.transform[order])


def merge_triangles(triangles: Iterable[Array]) -> Array:
    merged: Any = None
    for rows in triangles:
        merged = np.linalg.qr(rows if merged is None else np.vstack([merged, rows]), mode="r")
    return merged


def triangle(z: Array) -> Array:
    """R of z = QR, a chunk at a time."""
    lanes = row_lanes(len(z))
    return merge_triangles(each(lambda lane: merge_triangles(z[b] for b in chunks(lane, z.shape[1])), lanes))


def _by_cholesky(gram: Array, kept: Array, noise: Array) -> tuple[Array, Array] | None:
    """T and θ from the cross-products, unless their conditioning would cost digits."""
    norms = np.sqrt(gram.diagonal()[kept])
    try:
        factor = np.linalg.cholesky(gram[kept][:, kept] / norms / norms[:, None])
    except np.linalg.LinAlgError:
        return None
    unit = np.linalg.inv(factor.T)  # An upper triangle needs no pivoting, so its inverse is exactly triangular.
    transform = unit / norms[:, None]
    if (unit**2).sum(axis=1).max(initial=0) > _WELL_CONDITIONED or (noise[kept] @ np.abs(transform)).max(
        initial=0
    ) >= 1:
        return None
    return transform, transform.T @ gram[kept, -1]


def _by_elimination(r: Array, candidates: Array, noise: Array) -> tuple[Array, Array, Array, dict[int, Array]]:
    """Gram-Schmidt on R, in the formula's order: the kept columns, T, θ, and each other one's slopes on those."""
    basis = np.zeros((len(candidates), len(r)))
    transform = np.zeros((len(candidates), len(candidates)))
    kept: list[int] = []
    dependent = {}
    for column in candidates:
        rank, left = len(kept), r[:, column].copy()
        coordinates = np.zeros(rank)
        for _ in range(2):
            coordinates += (part := basis[:rank] @ left)
            left -= part @ basis[:rank]
        slopes = transform[:rank, :rank] @ coordinates
        length = np.linalg.norm(left)
        if length <= noise[column] + np.abs(slopes) @ noise[kept]:
            dependent[int(column)] = slopes
        else:
            basis[rank] = left / length
            transform[:rank, rank] = -slopes / length
            transform[rank, rank] = 1 / length
            kept.append(column)
    rank = len(kept)
    return np.array(kept, int), transform[:rank, :rank], basis[:rank] @ r[:, -1], dependent


def gram_root(gram: Array, noise: Array, make_triangle: Callable[[], Array]) -> Array:
    """A small matrix with the same cross-product as the columns, on which any regression among them can be run."""
    varies = np.flatnonzero(np.sqrt(gram.diagonal()) > noise)
    if (quick := _by_cholesky(gram, varies, noise)) is None:
        return make_triangle()
    root = np.zeros((len(varies), len(gram)))
    root[:, varies] = np.linalg.inv(quick[0])
    return root


def solve(
    gram: Array,
    make_triangle: Callable[[], Array],
    scale: Scale,
    names: Sequence[str],
    effects: bool,
    intercept: bool,
    role: str = "regressor",
) -> Solution:
    """Slopes from z'z, or from the R of z where z'z is not good enough. With `intercept`, it is the first column."""
    noise, norms = scale.noise, np.sqrt(gram.diagonal())
    varies = norms > noise
    flat = ABSORBED if effects else "constant in the sample" if intercept else ZERO
    is_zero = (scale.squares == 0) & (scale.shift == 0)
    kept = np.flatnonzero(varies[:-1])
    dependent = {column: np.zeros(0) for column in np.flatnonzero(~varies[:-1]).tolist()}
    reasons = {column: ZERO if is_zero[column] else flat for column in dependent}
    if not len(kept) and (names or not effects):
        why = (
            f"{listed(names)} {'is' if len(names) == 1 else 'are'} {reasons[0]}" if names else "the formula names none"
        )
        raise PanelwiseError(f"No {role} is left: {why}.")
    if quick := _by_cholesky(gram, kept, noise):
        transform, theta = quick
    else:
        kept, transform, theta, collinear = _by_elimination(make_triangle(), kept, noise)
        dependent |= collinear
    causes = {}
    null_combination = np.zeros(len(gram))
    for column, slopes in dependent.items():
        earlier = kept[: len(slopes)]
        causes[column] = earlier[np.abs(slopes) * norms[earlier] > 1e-6 * norms[column]]
        others = listed([names[cause] for cause in causes[column].tolist()] or ["the earlier terms"])
        reasons.setdefault(column, f"collinear with {others}" + (", given the fixed effects" if effects else ""))
        size = np.sqrt(scale.squares[column] / scale.weight) + 1e-6 * abs(scale.shift[column]) or 1.0
        null_combination[[column, *earlier]] += (
            np.append(1, -slopes) * np.random.default_rng(column).uniform(1, 2) / size
        )
    coef = transform @ theta
    rotation = np.zeros((len(gram), len(kept) + 1))
    rotation[kept, :-1], rotation[kept, -1], rotation[-1, -1] = transform, -coef, 1
    if intercept:  # undo the shift
        coef[0] += scale.shift[-1] - scale.shift[kept] @ coef
        transform[0] -= scale.shift[kept] @ transform
    tss = float(scale.squares[-1] - (scale.sums[-1] ** 2 / scale.weight if effects or intercept else 0))
    return Solution(
        terms=tuple(names[column] for column in kept.tolist()),
        omitted={names[column]: reasons[column] for column in sorted(reasons)},
        kept=kept,
        causes=causes,
        null_combination=null_combination,
        coef=coef,
        transform=transform,
        theta=theta,
        rotation=rotation,
        shift=scale.shift,
        weight=scale.weight,
        tss=tss,
        tss_within=float(gram[-1, -1]) if effects else tss,
        outcome_noise=float(noise[-1]),
        outcome_mean=float(scale.shift[-1] + scale.sums[-1] / scale.weight),
    )


def scale_without_effects(gram: Array, shift: Array, weight: float, intercept: bool) -> Scale:
    return Scale(shift, gram.diagonal(), gram[0] if intercept else np.zeros(len(gram)), weight)
