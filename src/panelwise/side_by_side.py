"""Tables and plots of several results."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, one_of, unknown
from panelwise.report.comparison import compare, term_label
from panelwise.report.document import Text, printable
from panelwise.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Fits = Estimates | Sequence[Estimates] | Mapping[str, Estimates]
_FORMAT_ALIASES = {"md": "markdown", "tex": "latex", "table": "text"}


def _named(fits: Fits) -> dict[str, Any]:
    listing = fits if isinstance(fits, list | tuple) else [fits]
    named = (
        {str(k): v for k, v in fits.items()}
        if isinstance(fits, Mapping)
        else {f"({at})": f for at, f in enumerate(listing, 1)}
    )
    if not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise PanelwiseError("Expected results of feols or singleton_gmm: one, a list, or a dictionary by name.")
    return named


def _terms(fits: Sequence[Any], wanted: str | Sequence[str] | None) -> list[str]:
    known = sorted(dict.fromkeys(term for fit in fits for term in fit.coef().index), key=INTERCEPT.__eq__)
    chosen = known if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for term in chosen:
        if term not in known:
            raise unknown("term", term, known)
    return chosen


def etable(
    fits: Fits,
    format: str | None = None,
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
) -> Any:
    """Coefficients and standard errors of FE and GMM results, side by side.

    Returns a table with `to_text`, `to_markdown`, `to_latex` and `to_html`; or, given a `format` ("text",
    "markdown", "latex" or "html"), that text. A dictionary of fits names the columns.

    >>> pw.etable([fit, fit.with_vcov("CR2")], "markdown").splitlines()[0]
    '|  | (1) | (2) |'
    """
    named = _named(fits)
    results = list(named.values())
    table = compare(results, list(named), _terms(results, terms), dict(labels or {}), digits)
    if format is None:
        return table
    kind = one_of("format", _FORMAT_ALIASES.get(format, format), ("text", "markdown", "latex", "html"))
    return Text(getattr(table, f"to_{kind}")())


def coefplot(
    fits: Fits, *, terms: Sequence[str] | None = None, level: float = 0.95, ax: "Axes | None" = None
) -> "Figure":
    """Each coefficient with its interval, b ± t × se. The constant is left out unless `terms` names it.

    >>> len(pw.coefplot({"CR1": fit, "CR2": fit.with_vcov("CR2")}).axes)
    1
    """
    from matplotlib import pyplot

    from panelwise.report.audit_plots import PALETTE, label_rows, style

    named = _named(fits)
    shown = _terms(list(named.values()), terms)
    shown = [term for term in shown if term != INTERCEPT] if terms is None and len(shown) > 1 else shown
    axes = ax or pyplot.subplots(figsize=(7, 1.6 + 0.22 * len(shown) * (len(named) + 1)), layout="constrained")[1]
    handles, names = [], []
    for at, (name, fit) in enumerate(named.items()):
        tidy, colour = fit.tidy(level).reindex(shown), PALETTE[at % len(PALETTE)]
        rows = [row + 0.6 * (at - (len(named) - 1) / 2) / len(named) for row in range(len(shown))]
        axes.hlines(rows, tidy["lower"], tidy["upper"], color=colour, linewidth=2)
        handles += axes.plot(tidy["coef"], rows, "o", color=colour)
        names.append(printable(f"{name} {fit.__maketables_stat__('estimator')}, {fit.__maketables_stat__('se_type')}"))
    axes.axvline(0, color="black", linewidth=0.8)
    label_rows(axes, [printable(next(term_label(fit, t) for fit in named.values() if t in fit.coef())) for t in shown])
    style(axes, "", f"coefficient and {100 * level:g}% interval")
    for text in axes.legend(handles, names, frameon=False, loc="lower left", bbox_to_anchor=(0, 1)).get_texts():
        text.set_parse_math(False)
    return axes.figure  # type: ignore[return-value]
