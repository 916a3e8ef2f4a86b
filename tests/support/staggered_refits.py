"""Both staggered estimators as explicit weights on the rows, by least squares on dummies and a loop over cells."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def _name(kind, first, t):
    if kind == "event":
        return f"event::{t - first:.0f}"
    return (
        {"overall": "overall", "cohort": f"cohort::{first:.0f}", "period": f"period::{t:.0f}"}[kind]
        if t >= first
        else None
    )


def _identified(wanted, matrix):
    """By row of `wanted`, whether it lies in the row space of the matrix."""
    return np.abs(wanted - wanted @ np.linalg.pinv(matrix, 1e-9) @ matrix).max(axis=-1) < 1e-6


def imputation(data, kind, controls=(), effects=(), slopes=(), anticipation=0, leads=()):
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in ("unit", "t", *effects)]
    sloped = [pd.get_dummies(data[name]).to_numpy(float) * data[[by]].to_numpy() for name, by in slopes]
    x, w, event = (
        np.hstack([*dummies, *sloped, data[list(controls)]]),
        data.w.to_numpy(),
        (data.t - data["first"]).to_numpy(),
    )
    root = np.sqrt(w * (event < -anticipation))
    effect_of_row = np.eye(len(x)) - x @ np.linalg.pinv(x * root[:, None], 1e-9) * root
    names = np.array(
        [_name(kind, *cell) if np.isfinite(cell[0]) else None for cell in zip(data["first"], data.t, strict=True)],
        object,
    )
    names[(root > 0) | ~_identified(x, x * root[:, None])] = None
    found = {name: np.average(effect_of_row, axis=0, weights=w * (names == name)) for name in set(names) - {None}}
    wide = np.column_stack([x, *(event == lead for lead in leads)]) * root[:, None]
    for at, lead in enumerate(leads, x.shape[1]):
        if _identified(np.eye(wide.shape[1])[at], wide):
            found[f"event::{lead}"] = np.linalg.pinv(wide, 1e-9)[at] * root
    return found


def _propensity(x, in_cohort, weights):
    def equations(slopes):
        return x.T @ (weights * (in_cohort - special.expit(x @ slopes)))

    return special.expit(x @ optimize.root(equations, np.zeros(x.shape[1]), tol=1e-13).x)


def group_time(data, kind, controls=(), anticipation=0, never=False, periods=None, adjustment="regression"):
    index, w = pd.MultiIndex.from_frame(data[["unit", "t"]]), data.w.to_numpy()
    mass = {cell: w[index == cell].sum() for cell in set(index)}
    mean = {cell: w * (index == cell) / mass[cell] for cell in mass}
    x = np.column_stack([np.ones(len(w)), data[list(controls)]])
    first, sums = data.groupby("unit")["first"].first(), {}
    for cohort in set(first[np.isfinite(first)]):
        base = max((t for t in periods if t < cohort - anticipation), default=None)
        for t in [t for t in periods if base is not None and t != base and _name(kind, cohort, t)]:
            seen = first[[(unit, t) in mass and (unit, base) in mass for unit in first.index]]
            is_other = np.isinf(seen) if never else (seen > max(t, base) + anticipation) & (seen != cohort)
            sides = []
            for units in (seen.index[seen == cohort], seen.index[is_other]):
                changes = np.array([mean[unit, t] - mean[unit, base] for unit in units])
                sides.append(
                    (
                        np.array([mass[unit, base] for unit in units]),
                        np.array([mean[unit, min(t, base)] @ x for unit in units]),
                        changes,
                    )
                )
            (own, own_x, own_change), (other, other_x, other_change) = sides
            if len(own) and len(other) and _identified(own @ own_x, other_x):
                slopes = np.linalg.pinv(other_x * np.sqrt(other)[:, None], 1e-9) * np.sqrt(other) @ other_change
                slopes *= adjustment != "ipw"
                total = own @ (own_change - own_x @ slopes)
                if adjustment != "regression":
                    both, in_cohort = np.vstack([own_x, other_x]), np.arange(len(own) + len(other)) < len(own)
                    if _propensity(both, in_cohort, 1).max() >= 0.999:
                        continue
                    p = _propensity(both, in_cohort, np.append(own, other))[len(own) :]
                    odds = other * p / (1 - p) * (p < 0.995)
                    total -= own.sum() * odds / odds.sum() @ (other_change - other_x @ slopes)
                sums.setdefault(_name(kind, cohort, t), []).append((total, own.sum()))
    return {name: sum(cell[0] for cell in cells) / sum(cell[1] for cell in cells) for name, cells in sums.items()}


def jackknife(estimator, data, cluster):
    """By term: a, and B with a column for each cluster, or None where one is essential. Both act on rows times √w."""
    whole, root, columns = estimator(data), np.sqrt(data.w.to_numpy()), {}
    for label in sorted(set(data[cluster])):
        kept = (data[cluster] != label).to_numpy()
        without = estimator(data[kept])
        for name, a in whole.items():
            column = a.copy()
            column[kept] -= without.get(name, np.nan)
            columns.setdefault(name, []).append(column / root)
    return {
        name: (a / root, None if np.isnan(columns[name]).any() else np.transpose(columns[name]))
        for name, a in whole.items()
    }


def hansen(a, b, data):
    """The estimate, its standard error, K, and the p-value."""
    y = data.y.to_numpy() * np.sqrt(data.w.to_numpy())
    if b is None:
        return [a @ y, np.nan, np.nan, np.nan]
    p, se = b.T @ b, np.linalg.norm(y @ b)
    dof = np.trace(p) ** 2 / (p**2).sum()
    return [a @ y, se, dof, 2 * stats.t.sf(abs(a @ y) / se * np.sqrt(np.trace(p) / (a @ a)), dof)]
