"""`panelwise table`."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

from panelwise.advice import argument
from panelwise.cli.data import fitted, fitted_by_period, opened
from panelwise.cli.printing import show
from panelwise.cli.reporting import adjusted, design_of, draws_of, randomized, shift_share_of
from panelwise.errors import PanelwiseError, one_of, unknown
from panelwise.io.output import check_target, check_text_suffix, write_text
from panelwise.report.markup import latex
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.fits import Fits
from panelwise.results.table import RegressionTable, format_of
from panelwise.side_by_side import etable

_AS_THEY_ARE = ("digits", "significant", "brackets", "level", "label", "notes_in_caption", "cautions")
_TESTS = ("wild", "worst_case", "audit", "randomization")
_NOT_BY_PERIOD = (*_TESTS, "multiple", "shift_share", "vcov", "cluster", "subset", "split")


def _cut(pair: str, is_term: bool) -> list[str]:
    """A term may have an equals sign within brackets or in a comparison. A heading may have one anywhere."""
    if not is_term:
        return pair.rsplit("=", 1)
    depth = 0
    for at, letter in enumerate(pair):
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "=" and depth <= 0 and pair[at - 1] not in "<>!=" and pair[at + 1 : at + 2] != "=":
            return [pair[:at], pair[at + 1 :]]
    return pair.split("=", 1)


def _pairs(flags: Mapping[str, Any], name: str, form: str) -> list[list[str]]:
    if wrong := [pair for pair in flags[name] or () if "=" not in pair]:
        raise PanelwiseError(f"--{name} takes {form}; got {wrong[0]!r}.")
    return [_cut(pair, is_term=name != "group") for pair in flags[name] or ()]


def _options(flags: Mapping[str, Any]) -> dict[str, Any]:
    try:
        stars = None if flags["stars"].lower() == "none" else [float(level) for level in flags["stars"].split(",")]
    except ValueError:
        raise PanelwiseError(f"--stars takes levels such as 0.05,0.01, or none; got {flags['stars']!r}.") from None
    own = latex if flags["latex"] else str
    spans = _pairs(flags, "group", "HEADING=N")
    if not all(span.strip().isdecimal() for _, span in spans):
        raise PanelwiseError("--group takes a heading and the number of its columns, as in --group Men=2.")
    return {
        **{name: flags[name] for name in _AS_THEY_ARE},
        **{name: flags[name] or None for name in ("keep", "drop", "order")},
        **{name: flags[name] and own(flags[name]) for name in ("caption", "legend")},
        "labels": {name.strip(): own(label) for name, label in _pairs(flags, "rename", "NAME=LABEL")},
        "rows": {own(label): entries.split(",") for label, entries in _pairs(flags, "row", "LABEL=A,B")},
        "groups": [heading and own(heading) for heading, span in spans for _ in range(int(span))] or None,
        "stats": flags["stats"] and flags["stats"].split(","),
        "stars": stars,
        "notes": list(map(own, flags["note"] or ())),
    }


def _tests(fit: Estimates, flags: Mapping[str, Any]) -> Iterator[object]:
    draws = draws_of(flags)
    if not isinstance(fit, Fit):
        return
    wild, worst_case, audit, permuted = ([term for term in flags[name] or () if term in fit.coef()] for name in _TESTS)
    yield from (randomized(fit, term, flags) for term in permuted)
    yield from (fit.wild_bootstrap(term, weights=flags["wild_weights"], **draws) for term in wild)
    yield from map(fit.worst_case, worst_case)
    if flags["shift_share"] in (None, *fit.coef().index) and (found := shift_share_of(fit, flags)) is not None:
        yield found
    yield from (fit.audit(term, **design_of(flags), **draws) for term in audit)


def make_table(flags: Mapping[str, Any]) -> None:
    path = flags["output"]
    options = _options(flags)
    inputs = ["/dev/stdin" if flags["file"] == "-" else flags["file"]]
    kind = flags["output_format"] and one_of("--format", flags["output_format"], ("table", "markdown", "latex", "html"))
    if path is not None:
        check_target(path, inputs)
        if kind is None:
            format_of(path)
        else:
            check_text_suffix(path)
    with opened(flags) as data:
        if flags["fama_macbeth"] and (others := [name for name in _NOT_BY_PERIOD if flags[name]]):
            raise PanelwiseError(f"--fama-macbeth does not go with {argument(others[0])}.")
        results = [
            (fitted_by_period if flags["fama_macbeth"] else fitted)(one, data, flags) for one in flags["formulas"]
        ]
        fits = [fit for result in results for fit in (result.values() if isinstance(result, Fits) else [result])]
        known = {term for fit in fits for term in fit.coef().index}
        tested = [*(term for name in _TESTS for term in flags[name] or ()), *filter(None, [flags["shift_share"]])]
        for term in (term for term in tested if term not in known):
            raise unknown("term", term, known)
        tests = [list(_tests(fit, flags)) for fit in fits]
        pvalues = [adjusted(fits, flags), tests if len(fits) > 1 else tests[0]] if flags["multiple"] else tests
        table = etable(fits, kind, pvalues=pvalues, **options)
    if path is None:
        show(str(table))
    elif kind is None:
        cast(RegressionTable, table).save(path)
    else:
        write_text(path, cast(str, table) + "\n", inputs)
