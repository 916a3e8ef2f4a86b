"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import inspect
import math
from typing import Annotated

import typer
from typer import Argument, Option

import panelwise as pw
from panelwise.cli import flags
from panelwise.errors import PanelwiseError, check_level, check_reps, one_of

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
def demo() -> None:
    """Audit a simulated panel with many singletons and few treated clusters."""
    from panelwise.cli.demo import demo_document
    from panelwise.cli.printing import show
    from panelwise.report.document import to_text

    show(to_text(demo_document()))


@app.command()
def fit(
    context: typer.Context,
    file: flags.File,
    formula: flags.Formula,
    cluster: flags.Cluster = None,
    vcov: flags.Vcov = None,
    panel: flags.PanelColumns = None,
    lag: flags.Lag = None,
    lat: flags.Latitude = None,
    lon: flags.Longitude = None,
    cutoff: flags.Cutoff = None,
    kernel: flags.Kernel = None,
    weights: flags.Weights = None,
    weights_type: flags.WeightsType = "aweights",
    singletons: flags.Singletons = "drop",
    ssc: flags.Ssc = "reghdfe",
    level: Annotated[float, Option(help="Confidence level of the intervals.")] = 0.95,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    diagnose: Annotated[str | None, Option(metavar="TERM", help="Singleton and cluster diagnostics.")] = None,
    conventions: Annotated[str | None, Option(metavar="TERM", help="What Stata, fixest and others print.")] = None,
    worst_case: Annotated[list[str] | None, Option(metavar="TERM", help="The worst-case test of a term.")] = None,
    variance_ratio: Annotated[
        float, Option(help="For --worst-case: the largest variance over the smallest.")
    ] = math.inf,
    anderson_rubin: Annotated[bool, Option("--anderson-rubin", help="The test and set for weak instruments.")] = False,
    instruments: Annotated[bool, Option("--instruments", help="The first stages and all their diagnostics.")] = False,
    null: Annotated[float, Option(help="For --worst-case and --anderson-rubin: the value to test.")] = 0.0,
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
    seed: flags.Seed = 0,
    output_format: flags.Format = "table",
    output: flags.Output = None,
    input_format: flags.InputFormat = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    sep: flags.Sep = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    skip: flags.Skip = None,
    footer: flags.Footer = None,
    quote: flags.Quote = None,
    member: flags.Member = None,
    na: flags.Na = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Fit a regression with absorbed fixed effects."""
    from panelwise.cli.data import fitted, opened
    from panelwise.cli.printing import Destination, Printout
    from panelwise.cli.reporting import report

    destination = Destination(context.params)
    check_level(level)
    if (cluster_test is None) != (not coarser):
        raise PanelwiseError("--cluster-test TERM and --coarser COLUMN go together.")
    if reps is not None:
        check_reps(reps)
        if not wild and not bootstrap:
            raise PanelwiseError("--reps needs a bootstrap: add --wild HYPOTHESIS or --bootstrap.")
    with opened(context.params) as data:
        result = fitted(formula, data, context.params)
        if isinstance(result, pw.Fits):
            printout = Printout.of_several({text: report(one, context.params) for text, one in result.items()})
        else:
            printout = report(result, context.params)
    destination.write(printout)


@app.command()
def audit(
    context: typer.Context,
    file: flags.File,
    formula: flags.Formula,
    term: Annotated[str, Option(help="The coefficient to audit.")],
    cluster: flags.Cluster = None,
    panel: flags.PanelColumns = None,
    coarser: flags.Coarser = None,
    search: Annotated[bool, Option(help="Whether to look for coarser groupings.")] = True,
    html: Annotated[str | None, Option(metavar="OUT", help="Also write a self-contained report.")] = None,
    weights: flags.Weights = None,
    weights_type: flags.WeightsType = "aweights",
    singletons: flags.Singletons = "drop",
    ssc: flags.Ssc = "reghdfe",
    reps: flags.Reps = None,
    seed: flags.Seed = 0,
    output_format: flags.Format = "table",
    output: flags.Output = None,
    input_format: flags.InputFormat = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    sep: flags.Sep = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    skip: flags.Skip = None,
    footer: flags.Footer = None,
    quote: flags.Quote = None,
    member: flags.Member = None,
    na: flags.Na = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Say which p-value to believe on this design."""
    from panelwise.cli import records
    from panelwise.cli.data import fitted, opened
    from panelwise.cli.printing import Destination

    destination = Destination(context.params)
    with opened(context.params) as data:
        if isinstance(model := fitted(formula, data, context.params), pw.Fits):
            raise PanelwiseError(f"The audit takes one model, and this formula stands for {len(model)}.")
        result = model.audit(term, reps=reps, seed=seed, coarser=coarser or (None if search else []))
    if html is not None:
        result.to_html(html)
    destination.write(records.of_audit(result))


@app.command()
def gmm(
    context: typer.Context,
    file: flags.File,
    formula: flags.Formula,
    windmeijer: Annotated[bool, Option(help="Whether to correct the standard errors.")] = True,
    vcov: Annotated[str | None, Option(help="jackknife, for few units seen more than once.")] = None,
    panel: flags.PanelColumns = None,
    test: flags.Tests = None,
    delta: flags.Deltas = None,
    output_format: flags.Format = "table",
    output: flags.Output = None,
    input_format: flags.InputFormat = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    sep: flags.Sep = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    skip: flags.Skip = None,
    footer: flags.Footer = None,
    quote: flags.Quote = None,
    member: flags.Member = None,
    na: flags.Na = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Estimate by singleton GMM, beside plain fixed effects."""
    from panelwise.cli import records
    from panelwise.cli.data import opened
    from panelwise.cli.printing import Destination

    destination = Destination(context.params)
    with opened(context.params) as data:
        result = pw.singleton_gmm(formula, data, windmeijer=windmeijer, vcov=vcov, panel=",".join(panel or ()) or None)
        printout = records.of_estimates(result, 0.95, test, delta)
    destination.write(printout)


@app.command()
def study(
    context: typer.Context,
    name: Annotated[str, Argument(metavar="NAME", help="singleton-size, singleton-gmm or cloning.")],
    reps: flags.Reps = None,
    seed: flags.Seed = 0,
    output_format: flags.Format = "table",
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
