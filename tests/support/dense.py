"""The textbook calculation on explicit dummies and N × N matrices. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import linalg


def ids(data, name):
    return data.groupby(name.split("^")).ngroup().to_numpy()


def without_singletons(data, effects):
    while effects:
        alone = np.any([np.bincount(code := ids(data, effect))[code] == 1 for effect in effects], axis=0)
        if not alone.any():
            break
        data = data[~alone]
    return data


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.where(values > 1e-9, np.maximum(values, 1e-9) ** exponent, 0) @ vectors.T


class Dense:
    def __init__(self, data, regressors, effects, cluster=None, weights=None):
        self.data, self.k = data, len(regressors)
        self.root = np.sqrt(data[weights].to_numpy(float)) if weights else np.ones(len(data))
        dummies = [pd.get_dummies(ids(data, effect)).to_numpy(float) for effect in effects] or [np.ones((len(data), 1))]
        self.basis = linalg.orth(np.hstack(dummies) * self.root[:, None], rcond=1e-10)
        x, self.y = data[regressors].to_numpy(float) * self.root[:, None], data.y.to_numpy() * self.root
        self.x = x - self.basis @ (self.basis.T @ x)
        self.a = np.linalg.pinv(self.x).T
        self.hat = self.basis @ self.basis.T + self.x @ self.a.T
        self.maker = np.eye(len(data)) - self.hat
        self.coef, self.u = self.a.T @ self.y, self.maker @ self.y
        self.df = len(data) - self.basis.shape[1] - self.k
        self.cluster = ids(data, cluster) if cluster else np.arange(len(data))
        self.members = [np.flatnonzero(self.cluster == g) for g in range(self.cluster.max() + 1)]

    def adjusted(self, exponent):
        """Clusters × rows × terms."""
        out = np.zeros((len(self.members), *self.a.shape))
        for g, rows in enumerate(self.members):
            out[g, rows] = power(self.maker[np.ix_(rows, rows)], exponent) @ self.a[rows]
        return out

    def vcov(self, kind):
        if kind == "iid":
            return self.a.T @ self.a * (self.u @ self.u) / self.df
        if kind.startswith("HC"):
            free = self.maker.diagonal()
            psi = self.u**2 * (free > 1e-9) / np.maximum(free, 1e-9) ** max(int(kind[2]) - 1, 0)
            return self.a.T * psi @ self.a * (len(psi) / self.df if kind == "HC1" else 1)
        scores = self.u @ self.adjusted({"CR0": 0, "CR2": -0.5, "CR3": -1}[kind])
        return scores.T @ scores * (1 - 1 / len(scores) if kind == "CR3" else 1)

    def hotelling(self, rows):
        """η of Pustejovsky and Tipton (2018); for one row, Satterthwaite's degrees of freedom."""
        p = self.maker @ self.adjusted(-0.5) @ np.transpose(rows)
        p = p @ power((mean := np.einsum("gis,git->st", p, p)) / np.trace(mean), -0.5) / np.sqrt(np.trace(mean))
        inner = np.einsum("gis,hit->stgh", p, p)
        variance = np.einsum("stgh,tsgh->", inner, inner) + np.einsum("ssgh,ttgh->", inner, inner)
        return len(rows) * (len(rows) + 1) / variance

    def wild(self, rows, values, v, drawn_by=None, terms=None, impose=True, jackknife=False):
        """The Wald statistic, without a small-sample factor, from a refit for each row of v."""
        rows, drawn_by = np.array(rows, float), self.cluster if drawn_by is None else drawn_by
        a, residuals, maker = self.a @ rows.T, self.u, self.maker
        if impose:
            residuals = self.u + np.linalg.pinv(a).T @ (rows @ self.coef - values)
            maker = self.maker + a @ np.linalg.pinv(a)
        fitted, centre = self.y - residuals, values if impose else rows @ self.coef
        if jackknife:
            residuals = residuals.copy()
            for own in self.members:
                residuals[own] = power(maker[np.ix_(own, own)], -1) @ residuals[own]
        statistics = []
        for weights in v:
            y = fitted + weights[drawn_by] * residuals
            scores, gap = pd.DataFrame(a * (self.maker @ y)[:, None]), a.T @ y - centre
            sums = [(sign, scores.groupby(codes).sum().to_numpy()) for sign, codes in terms or [(1, self.cluster)]]
            statistics.append(gap @ np.linalg.solve(sum(sign * s.T @ s for sign, s in sums), gap) / len(rows))
        return np.array(statistics)


def formula(regressors, effects):
    return f"y ~ {' + '.join(regressors)}" + (f" | {' + '.join(effects)}" if effects else "")
