"""A study's table: our figure ± its simulation error, and the published one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from panelwise.report.document import Document, Grid

_RATES = {"rate_10": ("at 10%", 1), "rate_5": ("at 5%", 1)}
_LAYOUTS: dict[str, list[tuple[str, dict[str, tuple[str, int]]]]] = {
    "singleton-size": [
        (
            "Per cent of true nulls rejected (Correia 2015). The published figures come from 100 (extreme) and 500 "
            "(moderate) replications; 'its error' is the simulation error at that number.",
            {"rate_10": _RATES["rate_10"], "published_error": ("its error", 1), "rate_5": _RATES["rate_5"]},
        )
    ],
    "cloning": [
        (
            "The standard error after cloning every row, over that before, and the per cent of true nulls rejected. "
            "The published ratio is from Correia (2015), on real data with the same N, K and G.",
            {"se_ratio": ("se ratio", 6), **_RATES},
        )
    ],
    "singleton-gmm": [
        (
            "Standard deviations of the estimates, and the gain in efficiency (Bruno, Magazzini and Stampini 2019). "
            "The published means all lie within .004 of 1.",
            {
                "mean_fe": ("mean FE", 3),
                "mean_gmm": ("mean GMM", 3),
                "sd_fe": ("s.d. FE", 4),
                "sd_gmm": ("s.d. GMM", 4),
                "gain": ("gain %", 2),
            },
        ),
        (
            "Per cent: coverage of the GMM intervals, and rejections by the tests of homogeneity.",
            {f"coverage_{level}": (f"{level}% covers", 1) for level in (95, 90)}
            | {f"{test}_{level}": (f"{test.upper()} at {level}%", 1) for test in "jf" for level in (5, 10)},
        ),
    ],
}


def _grid(frame: pd.DataFrame, layout: Mapping[str, tuple[str, int]]) -> Grid:
    columns = [(str(name), list(map(str, frame.index.get_level_values(name)))) for name in frame.index.names]

    def cells(name: str, digits: int) -> list[str]:
        return ["" if np.isnan(value) else f"{value:.{digits}f}" for value in frame[name]]

    for name, (title, digits) in layout.items():
        shown = cells(name, digits)
        if f"{name}_error" in frame:
            shown = [f"{value} ± {error}" for value, error in zip(shown, cells(f"{name}_error", digits), strict=True)]
        columns.append((title, shown))
        if f"{name}_published" in frame:
            columns.append(("published", cells(f"{name}_published", digits)))
    return Grid(
        [title for title, _ in columns],
        list(zip(*(shown for _, shown in columns), strict=True)),
        range(frame.index.nlevels),
    )


def study_document(name: str, frame: pd.DataFrame, reps: int, seed: int) -> Document:
    parts: list[str | Grid] = [
        f"Study {name}: {reps:,} replications, seed {seed}. Ours are shown ± one simulation error."
    ]
    for caption, layout in _LAYOUTS[name]:
        parts += [caption, _grid(frame, layout)]
    return parts
