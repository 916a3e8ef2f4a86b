"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import inspect
import math
from typing import Annotated

import typer
from typer import Argument, Option

import panelwise as pw
from panelwise.cautions import check_level
from panelwise.cli import flags
from panelwise.cli.help import GroupedCommand
from panelwise.errors import PanelwiseError, check_reps, one_of

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"panelwise {pw.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fixed-effects regression whose p-values can be trusted."""


@app.command()
def demo(details: flags.Details = False) -> None:
    """Audit a simulated panel with many singletons and few treated clusters."""
    from panelwise.cli.demo import demo_document
    from panelwise.cli.printing import Printout, show

    show(Printout(list(demo_document(details))).render("table"))


@app.command(cls=GroupedCommand, epilog='panelwise fit panel.dta "y ~ treated + x | firm + year" -c state --vcov CR2')
@flags.shared(
    flags.model, flags.covariance, flags.design, flags.further_tests, flags.trends, flags.sectors, flags.reading
)
def fit(
    context: typer.Context,
    file: flags.File,
    formula: flags.FormulaText,
    level: Annotated[float, Option(help="Confidence level of the intervals.")] = 0.95,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    diagnose: Annotated[str | None, Option(metavar="TERM", help="Singleton and cluster diagnostics.")] = None,
    audit: Annotated[str | None, Option(metavar="TERM", help="Say which p-value to believe.")] = None,
    details: flags.Details = False,
    conventions: Annotated[str | None, Option(metavar="TERM", help="What Stata, fixest and others print.")] = None,
    worst_case: Annotated[list[str] | None, Option(metavar="TERM", help="The worst-case test of a term.")] = None,
    variance_ratio: Annotated[
        float, Option(help="For --worst-case: the largest variance over the smallest.")
    ] = math.inf,
    anderson_rubin: Annotated[bool, Option("--anderson-rubin", help="The test and set for weak instruments.")] = False,
    instruments: Annotated[bool, Option("--instruments", help="The first stages and all their diagnostics.")] = False,
    null: Annotated[
        float, Option(help="For --worst-case, --randomization and --anderson-rubin: the value to test.")
    ] = 0.0,
    cluster_test: Annotated[str | None, Option(metavar="TERM", help="Test the clusters against --coarser.")] = None,
    coarser: flags.Coarser = None,
    wild: Annotated[
        list[str] | None, Option("--wild", "--wild-bootstrap", help="Wild bootstrap of, say, 'x = 0'.")
    ] = None,
    wild_weights: Annotated[str, Option(help="rademacher, webb, mammen or normal.")] = "rademacher",
    wild_residuals: Annotated[str, Option(help="ols or jackknife.")] = "ols",
    impose_null: Annotated[bool, Option(help="Whether the wild bootstrap imposes the null.")] = True,
    ties: Annotated[str, Option(help="count or ignore wild draws that tie with the statistic.")] = "count",
    bootstrap: Annotated[bool, Option("--bootstrap", help="Pairs bootstrap, by cluster if there is one.")] = False,
    interval: Annotated[str, Option(help="For --bootstrap: percentile, bca, t or normal.")] = "percentile",
    jackknife: Annotated[bool, Option("--jackknife", help="Leave out each cluster, or row, in turn.")] = False,
    bootstrap_cluster: Annotated[str | None, Option(help="The cluster to resample, for a multiway fit.")] = None,
    reps: flags.Reps = None,
    seed: flags.SeedFlag = 0,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Fit a regression with absorbed fixed effects."""
    from panelwise.cli import json_records
    from panelwise.cli.data import fitted, opened
    from panelwise.cli.printing import Destination, Printout
    from panelwise.cli.reporting import adjusted, report

    destination = Destination(context.params)
    check_level(level)
    if (cluster_test is None) != (not coarser):
        raise PanelwiseError("--cluster-test TERM and --coarser COLUMN go together.")
    if reps is not None:
        check_reps(reps)
        if not (wild or bootstrap or context.params["randomization"] or context.params["multiple"]):
            raise PanelwiseError(
                "--reps needs a bootstrap or permutations: add --wild, --bootstrap, --randomization or --multiple."
            )
    with opened(context.params) as data:
        result = fitted(formula, data, context.params)
        if isinstance(result, pw.Fits):
            printout = Printout.of_several({text: report(one, context.params) for text, one in result.items()})
        else:
            printout = report(result, context.params)
        if context.params["multiple"]:
            json_records.add_multiple_tests(printout, adjusted(result, context.params))
    destination.write(printout)


@app.command(cls=GroupedCommand, epilog='panelwise audit panel.dta "y ~ treated | firm + year" --term treated -c state')
@flags.shared(flags.model, flags.design, flags.reading)
def audit(
    context: typer.Context,
    file: flags.File,
    formula: flags.FormulaText,
    term: Annotated[str, Option(help="The coefficient to audit, or a contrast such as 'a + b'.")],
    coarser: flags.Coarser = None,
    search: Annotated[bool, Option(help="Whether to look for coarser groupings.")] = True,
    details: flags.Details = False,
    html: Annotated[str | None, Option(metavar="OUT", help="Also write a self-contained report.")] = None,
    reps: flags.Reps = None,
    seed: flags.SeedFlag = 0,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Say which p-value to believe on this design."""
    from panelwise.cli import json_records
    from panelwise.cli.data import fitted, opened
    from panelwise.cli.printing import Destination, output_kind
    from panelwise.cli.reporting import design_of

    destination = Destination(context.params)
    with opened(context.params) as data:
        if isinstance(model := fitted(formula, data, context.params), pw.Fits):
            raise PanelwiseError(f"The audit takes one model, and this formula stands for {len(model)}.")
        result = model.audit(
            term, reps=reps, seed=seed, coarser=coarser or (None if search else []), **design_of(context.params)
        )
    if html is not None:
        result.to_html(html)
    destination.write(
        json_records.of_audit(result, details or output_kind(context.params) in ("markdown", "latex", "html", "word"))
    )


@app.command(
    cls=GroupedCommand, epilog='panelwise table panel.dta "y ~ x" "y ~ csw(x, z) | firm" -c state -o table.tex'
)
@flags.shared(flags.model, flags.covariance, flags.design, flags.further_tests, flags.sectors, flags.reading)
def table(
    context: typer.Context,
    file: flags.File,
    formulas: Annotated[list[str], Argument(metavar="FORMULA...", help="One or more. They are run as Python code.")],
    level: Annotated[float, Option(help="Confidence level, for --brackets ci.")] = 0.95,
    keep: Annotated[list[str] | None, Option(metavar="PATTERN", help="Show only these terms.")] = None,
    drop: Annotated[list[str] | None, Option(metavar="PATTERN", help="Leave out these terms.")] = None,
    order: Annotated[list[str] | None, Option(metavar="PATTERN", help="Put these terms first.")] = None,
    rename: Annotated[
        list[str] | None, Option("--rename", "--labels", metavar="NAME=LABEL", help="A column's or a term's label.")
    ] = None,
    digits: Annotated[int | None, Option(help="Decimals in every row.")] = None,
    significant: Annotated[int, Option(help="Significant digits, by row.")] = 3,
    stars: Annotated[str, Option(help="Their levels, or none.")] = "0.1,0.05,0.01",
    brackets: Annotated[str, Option(help="se, t, p, ci or none.")] = "se",
    stats: Annotated[str | None, Option(help="The rows at the foot, such as N,r2,rmse.")] = None,
    caption: Annotated[str | None, Option(help="The title.")] = None,
    label: Annotated[str | None, Option(help="For references to the table.")] = None,
    note: Annotated[list[str] | None, Option(help="A line under the table.")] = None,
    row: Annotated[list[str] | None, Option(metavar="LABEL=A,B", help="A row of your own.")] = None,
    group: Annotated[list[str] | None, Option(metavar="HEADING=N", help="A heading over the next N columns.")] = None,
    legend: Annotated[str | None, Option(help="Your own words for the note on standard errors and stars.")] = None,
    notes_in_caption: Annotated[bool, Option("--notes-in-caption", help="Move the notes to the caption.")] = False,
    cautions: Annotated[bool, Option(help="Whether the notes have the cautions; else they are warned of.")] = True,
    latex: Annotated[bool, Option("--latex", help="Your labels, notes and caption are LaTeX already.")] = False,
    wild: Annotated[list[str] | None, Option(metavar="TERM", help="Print its wild bootstrap p-value.")] = None,
    wild_weights: Annotated[str, Option(help="rademacher, webb, mammen or normal.")] = "rademacher",
    fama_macbeth: Annotated[
        bool, Option("--fama-macbeth", help="Fit each model by Fama-MacBeth, with --panel.")
    ] = False,
    worst_case: Annotated[list[str] | None, Option(metavar="TERM", help="Print its worst-case p-value.")] = None,
    audit: Annotated[list[str] | None, Option(metavar="TERM", help="Print the p-value that the audit advises.")] = None,
    reps: flags.Reps = None,
    seed: flags.SeedFlag = 0,
    output_format: Annotated[str | None, Option("--format", help="table, markdown, latex or html.")] = None,
    output: Annotated[str | None, Option("--output", "-o", help="A .tex, .docx, .html, .md or .txt file.")] = None,
) -> None:
    """Put several models side by side, for a paper."""
    from panelwise.cli.tables import make_table

    make_table(context.params)


@app.command(
    cls=GroupedCommand,
    epilog='panelwise staggered laws.dta "y ~ 1" --treated law --panel state,year --effects event --window=-4,6',
)
@flags.shared(flags.trends, flags.reading)
def staggered(
    context: typer.Context,
    file: flags.File,
    formula: Annotated[str, Argument(metavar="FORMULA", help="'y ~ 1' or 'y ~ controls'. It is run as Python code.")],
    panel: flags.PanelColumns = None,
    treated: Annotated[str | None, Option(metavar="COLUMN", help="A 0/1 column, or a condition.")] = None,
    first_treated: Annotated[str | None, Option(metavar="COLUMN", help="The period of adoption.")] = None,
    method: Annotated[str, Option(help="imputation or group-time.")] = "imputation",
    comparison: Annotated[str, Option(help="For group-time: 'not yet' or never.")] = "not yet",
    adjustment: Annotated[str, Option(help="For group-time: regression, 'doubly robust' or ipw.")] = "regression",
    subset: Annotated[str | None, Option(metavar="CONDITION", help="The rows to use, such as 'year > 2000'.")] = None,
    split: Annotated[str | None, Option(metavar="COLUMN", help="Fit once for each of its levels.")] = None,
    anticipation: Annotated[int, Option(help="Periods before adoption that are no controls.")] = 0,
    cluster: Annotated[str | None, Option("--cluster", "-c", help="A grouping of the units.")] = None,
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    weights_type: Annotated[str, Option(help="aweights, fweights or pweights.")] = "aweights",
    vcov: Annotated[str, Option(help="hansen, CR3 or analytic.")] = "hansen",
    effects: Annotated[
        str, Option("--effects", "--by", help="overall, event, cohort, period, cell, subgroup or average.")
    ] = "overall",
    column: Annotated[str | None, Option(metavar="COLUMN", help="For the effects by subgroup.")] = None,
    balanced: Annotated[
        bool, Option("--balanced", help="Only the cohorts seen from event time 0 to the window's end.")
    ] = False,
    window: Annotated[str | None, Option(metavar="FIRST,LAST", help="The event times to show.")] = None,
    level: Annotated[float, Option(help="Confidence level of the intervals.")] = 0.95,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    pretrends: Annotated[bool, Option("--pretrends", help="Test that the leads are zero.")] = False,
    bacon: Annotated[bool, Option("--bacon", help="Decompose the TWFE coefficient.")] = False,
    audit: Annotated[str | None, Option(metavar="TERM", help="Say which p-value to believe.")] = None,
    details: flags.Details = False,
    diagnose: Annotated[str | None, Option(metavar="TERM", help="Cluster diagnostics.")] = None,
    worst_case: Annotated[list[str] | None, Option(metavar="TERM", help="The worst-case test of a term.")] = None,
    variance_ratio: Annotated[
        float, Option(help="For --worst-case: the largest variance over the smallest.")
    ] = math.inf,
    randomization: Annotated[list[str] | None, Option(metavar="TERM", help="Its randomization test.")] = None,
    assigned_by: Annotated[str | None, Option(metavar="COLUMN", help="The unit of assignment.")] = None,
    strata: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The groups within which it was assigned.")
    ] = None,
    null: Annotated[float, Option(help="For --worst-case and --randomization: the value to test.")] = 0.0,
    plot: Annotated[
        str | None,
        Option(metavar="OUT", help="Also draw the effects, the sensitivity analysis or, overall, who is treated when."),
    ] = None,
    reps: flags.Reps = None,
    seed: flags.SeedFlag = 0,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Estimate the effect of a treatment that units adopt at different times."""
    from panelwise.cli.staggered_command import run_staggered

    run_staggered(context.params)


@app.command(cls=GroupedCommand, epilog='panelwise gmm firms.csv "sales ~ labour + capital | firm"')
@flags.shared(flags.reading)
def gmm(
    context: typer.Context,
    file: flags.File,
    formula: flags.FormulaText,
    windmeijer: Annotated[bool, Option(help="Whether to correct the standard errors.")] = True,
    vcov: Annotated[str | None, Option(help="jackknife, for few units seen more than once.")] = None,
    panel: flags.PanelColumns = None,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Estimate by singleton GMM, beside plain fixed effects."""
    from panelwise.cli import json_records
    from panelwise.cli.data import opened, panel_of
    from panelwise.cli.printing import Destination

    destination = Destination(context.params)
    with opened(context.params) as data:
        result = pw.singleton_gmm(formula, data, windmeijer=windmeijer, vcov=vcov, panel=panel_of(context.params))
        printout = json_records.of_estimates(result, 0.95, test, delta)
    destination.write(printout)


@app.command(
    cls=GroupedCommand, epilog='panelwise fama-macbeth stocks.csv "ret ~ beta + size" --panel firm,month --lag 6'
)
@flags.shared(flags.reading)
def fama_macbeth(
    context: typer.Context,
    file: flags.File,
    formula: flags.FormulaText,
    panel: flags.PanelColumns = None,
    lag: Annotated[int, Option(help="The longest lag of Newey and West's weights.")] = 0,
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    level: Annotated[float, Option(help="Confidence level of the intervals.")] = 0.95,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Fit each period apart, and average the slopes."""
    from panelwise.cli import json_records
    from panelwise.cli.data import fitted_by_period, opened
    from panelwise.cli.printing import Destination

    destination = Destination(context.params)
    with opened(context.params) as data:
        printout = json_records.of_estimates(fitted_by_period(formula, data, context.params), level, test, delta)
    destination.write(printout)


@app.command(cls=GroupedCommand, epilog="panelwise study cloning --reps 200")
def study(
    context: typer.Context,
    name: Annotated[str, Argument(metavar="NAME", help="singleton-size, singleton-gmm or cloning.")],
    reps: flags.Reps = None,
    seed: flags.SeedFlag = 0,
    output_format: flags.Format = None,
    output: flags.Output = None,
) -> None:
    """Reproduce a published simulation."""
    from panelwise.cli.printing import Destination, Printout
    from panelwise.report.study import study_document

    name = one_of("The study", name, ("singleton-size", "singleton-gmm", "cloning"))
    destination, run = Destination(context.params), getattr(pw.studies, name.replace("-", "_"))
    reps = inspect.signature(run).parameters["reps"].default if reps is None else reps
    frame = run(reps, seed)
    record = {"study": name, "reps": reps, "seed": seed, "rows": frame.reset_index().to_dict("records")}
    destination.write(Printout(list(study_document(name, frame, reps, seed)), record, [frame]))
