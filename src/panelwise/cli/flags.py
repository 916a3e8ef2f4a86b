"""The arguments and flags that commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated

from typer import Argument, Option

File = Annotated[str, Argument(metavar="FILE", help="A data file, - for standard input, or a folder of Parquet files.")]
FormulaText = Annotated[
    str, Argument(metavar="FORMULA", help="Such as 'y ~ x | firm + year'. It is run as Python code.")
]

PanelColumns = Annotated[
    list[str] | None, Option(metavar="UNIT,TIME", help="The panel's ids. Add ,STEP to state a period's length.")
]
Tests = Annotated[list[str] | None, Option("--test", help="Linear restrictions to test, such as 'a + b = 1'.")]
Deltas = Annotated[list[str] | None, Option("--delta", help="A function of the coefficients, such as 'a / b'.")]
Coarser = Annotated[list[str] | None, Option(help="A coarser grouping to cluster by, perhaps. Repeat for more.")]
Details = Annotated[bool, Option("--details", help="Show every method of the audit, with its rates.")]
Reps = Annotated[int | None, Option(help="Draws or replications.")]
SeedFlag = Annotated[int, Option(help="Seed of the random draws.")]

Format = Annotated[str | None, Option("--format", help="table, json, csv, markdown, latex or html.")]
Output = Annotated[str | None, Option("--output", "-o", help="A file, whose suffix gives the format; .docx too.")]


def model(
    cluster: Annotated[
        list[str] | None, Option("--cluster", "-c", help="A column or a^b. Repeat for multiway clustering.")
    ] = None,
    panel: PanelColumns = None,
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    weights_type: Annotated[str, Option(help="aweights, fweights or pweights.")] = "aweights",
    subset: Annotated[str | None, Option(metavar="CONDITION", help="The rows to use, such as 'year > 2000'.")] = None,
    split: Annotated[str | None, Option(metavar="COLUMN", help="Fit once for each of its levels.")] = None,
    singletons: Annotated[str, Option(help="drop or keep.")] = "drop",
    ssc: Annotated[
        str, Option(help="Small-sample factors: reghdfe, fixest, areg, xtreg, cgm, exact, none.")
    ] = "reghdfe",
) -> None:
    """The flags of any regression."""


def covariance(
    vcov: Annotated[str | None, Option(help="iid, HC0 to HC3, CR0 to CR3, hansen, moulton, NW, DK or conley.")] = None,
    lag: Annotated[int | None, Option(help="For NW, DK and conley: the longest lag.")] = None,
    lat: Annotated[str | None, Option(help="For conley: the column of latitudes.")] = None,
    lon: Annotated[str | None, Option(help="For conley: the column of longitudes.")] = None,
    cutoff: Annotated[float | None, Option(help="For conley: the distance, in km.")] = None,
    kernel: Annotated[str | None, Option(help="For conley: uniform or bartlett.")] = None,
) -> None:
    """The flags that choose the standard errors."""


def design(
    treatment: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column that was assigned. Repeat for more.")
    ] = None,
    by: Annotated[str | None, Option(metavar="COLUMN", help="The unit of assignment.")] = None,
    strata: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The groups within which it was assigned.")
    ] = None,
) -> None:
    """The flags that state the design, for the audit, randomization inference and multiple tests."""


def further_tests(
    randomization: Annotated[
        list[str] | None, Option(metavar="TERM", help="Its randomization test; 'a, b' for a joint one.")
    ] = None,
    statistic: Annotated[str, Option(help="For --randomization: t or coef.")] = "t",
    multiple: Annotated[
        list[str] | None, Option(metavar="TERM", help="Adjust its p-values for testing it in all the models.")
    ] = None,
    adjust: Annotated[str, Option(help="For --multiple: romano-wolf, westfall-young, holm or bh.")] = "romano-wolf",
) -> None:
    """The flags of randomization tests and multiple tests."""


def trends(
    sensitivity: Annotated[
        str | None, Option(metavar="RESTRICTION", help="Sensitivity to parallel trends: relative or smoothness.")
    ] = None,
    bounds: Annotated[str | None, Option(metavar="A,B", help="For --sensitivity: the bounds to show.")] = None,
    target: Annotated[
        str | None, Option(metavar="TIME", help="For --sensitivity: an event time, or weights as in 0=0.5,1=0.5.")
    ] = None,
    factor: Annotated[str | None, Option(metavar="COLUMN", help="Which i() is the event study.")] = None,
) -> None:
    """The flags of the sensitivity analysis."""


def sectors(
    shift_share: Annotated[str | None, Option(metavar="TERM", help="Its shift-share standard error.")] = None,
    shares: Annotated[
        str | None, Option(metavar="A,B", help="The columns of the shares. A * stands for any text.")
    ] = None,
    shocks: Annotated[
        str | None, Option(metavar="A,B", help="Each sector's shock, in the order of the shares.")
    ] = None,
    sector_clusters: Annotated[str | None, Option(metavar="A,B", help="Each sector's cluster, in that order.")] = None,
) -> None:
    """The flags of a shift-share design."""


def reading(
    input_format: Annotated[
        str | None, Option(help="csv, parquet, feather, excel, stata, spss, sas, xport or r.")
    ] = None,
    sheet: Annotated[str | None, Option(help="A sheet's name, or its number from 1.")] = None,
    encoding: Annotated[str | None, Option(help="Such as utf-8 or cp1252.")] = None,
    sep: Annotated[str | None, Option("--sep", "--delimiter", help="The character between columns, or tab.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark.")] = None,
    thousands: Annotated[str | None, Option(help="The thousands separator.")] = None,
    skip: Annotated[int | None, Option(help="The lines above the header.")] = None,
    footer: Annotated[int | None, Option(help="The lines of notes at the end.")] = None,
    quote: Annotated[str | None, Option(help="None, where quotes are just letters.")] = None,
    member: Annotated[str | None, Option(help="A file in a zip archive, or a data frame in an .RData file.")] = None,
    na: Annotated[
        list[str] | None, Option(help="A spelling of missing, beside the empty cell. Repeat for more.")
    ] = None,
    date_order: Annotated[str | None, Option(help="dmy, mdy or ymd, for dates such as 01.02.2020.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Join this Dask scheduler instead of starting one.")
    ] = None,
) -> None:
    """The flags for reading a file."""


def shared(*groups: Callable[..., None]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these groups too. It finds their values in its context's `params`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command).parameters

        @functools.wraps(command)
        def with_flags(**given: object) -> None:
            command(**{name: given[name] for name in own})

        parameters = [*own.values(), *(one for group in groups for one in inspect.signature(group).parameters.values())]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate
