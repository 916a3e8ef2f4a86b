"""The arguments and flags that commands share."""

from typing import Annotated

from typer import Argument, Option

File = Annotated[str, Argument(metavar="FILE", help="A data file, - for standard input, or a folder of Parquet files.")]
FormulaText = Annotated[
    str, Argument(metavar="FORMULA", help="Such as 'y ~ x | firm + year'. It is run as Python code.")
]

Cluster = Annotated[
    list[str] | None, Option("--cluster", "-c", help="A column or a^b. Repeat for multiway clustering.")
]
VcovFlag = Annotated[str | None, Option(help="iid, HC0 to HC3, CR0 to CR3, hansen, moulton, NW, DK or conley.")]
PanelColumns = Annotated[list[str] | None, Option(metavar="UNIT,TIME", help="The panel's ids, for lags, NW and DK.")]
Lag = Annotated[int | None, Option(help="For NW, DK and conley: the longest lag.")]
Latitude = Annotated[str | None, Option(help="For conley: the column of latitudes.")]
Longitude = Annotated[str | None, Option(help="For conley: the column of longitudes.")]
Cutoff = Annotated[float | None, Option(help="For conley: the distance, in km.")]
Kernel = Annotated[str | None, Option(help="For conley: uniform or bartlett.")]
Weights = Annotated[str | None, Option(help="A column of weights.")]
WeightsType = Annotated[str, Option(help="aweights or fweights.")]
Singletons = Annotated[str, Option(help="drop or keep.")]
Ssc = Annotated[str, Option(help="Small-sample factors: reghdfe, fixest, areg, xtreg, exact or none.")]
Tests = Annotated[list[str] | None, Option("--test", help="Linear restrictions to test, such as 'a + b = 1'.")]
Deltas = Annotated[list[str] | None, Option("--delta", help="A function of the coefficients, such as 'a / b'.")]
Coarser = Annotated[list[str] | None, Option(help="A grouping at which errors may be dependent. Repeat for more.")]
Reps = Annotated[int | None, Option(help="Draws or replications.")]
SeedFlag = Annotated[int, Option(help="Seed of the random draws.")]

Format = Annotated[str, Option("--format", help="table, json, csv, markdown or latex.")]
Output = Annotated[str | None, Option("--output", "-o", help="Write the result to this file.")]

InputFormat = Annotated[str | None, Option(help="csv, parquet, feather, excel, stata, spss, sas, xport or r.")]
SheetFlag = Annotated[str | None, Option(help="A sheet's name, or its number from 1.")]
EncodingFlag = Annotated[str | None, Option(help="Such as utf-8 or cp1252.")]
Sep = Annotated[str | None, Option("--sep", "--delimiter", help="The character between columns, or tab.")]
Decimal = Annotated[str | None, Option(help="The decimal mark.")]
Thousands = Annotated[str | None, Option(help="The thousands separator.")]
Skip = Annotated[int | None, Option(help="The lines above the header.")]
Footer = Annotated[int | None, Option(help="The lines of notes at the end.")]
Quote = Annotated[str | None, Option(help="None, where quotes are just letters.")]
Member = Annotated[str | None, Option(help="A file in a zip archive, or a data frame in an .RData file.")]
Na = Annotated[list[str] | None, Option(help="A spelling of missing, beside the empty cell. Repeat for more.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join this Dask scheduler instead of starting one.")]
