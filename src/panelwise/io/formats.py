"""Which format a file has, by its name and by its first bytes."""

from pathlib import PurePath

from panelwise.errors import PanelwiseError

DESCRIPTIONS = {
    "csv": "text",
    "parquet": "Parquet",
    "feather": "Feather",
    "excel": "an Excel workbook",
    "stata": "a Stata file",
    "spss": "an SPSS file",
    "sas": "a SAS file",
    "xport": "a SAS transport file",
    "r": "an R file",
}
_SUFFIXES = {
    "csv": ".csv .tsv .tab .txt",
    "parquet": ".parquet .pq .parq",
    "feather": ".feather .arrow .ipc",
    "excel": ".xlsx .xlsm .xlsb .xls .ods",
    "stata": ".dta",
    "spss": ".sav .zsav",
    "sas": ".sas7bdat",
    "xport": ".xpt",
    "r": ".rds .rda .rdata",
}
_MARKS = {
    "parquet": (b"PAR1\x15", b"PAR1\x00", b"PAR1\x19"),
    "feather": (b"ARROW1\0", b"FEA1\0"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "stata": (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(102, 116) for order in (1, 2))),
    "spss": (b"$FL2", b"$FL3"),
    "sas": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
    "r": (
        b"RDX2\n",
        b"RDX3\n",
        b"RDB2\n",
        b"RDB3\n",
        b"B\n\2\0\0",
        b"B\n\3\0\0",
        b"RDA2\n",
        b"RDA3\n",
        b"X\n\0\0\0",
        b"A\n2\n19",
        b"A\n2\n26",
        b"A\n3\n19",
        b"A\n3\n26",
    ),
}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")


def format_by_name(name: str) -> str | None:
    path = PurePath(name.lower())
    suffix = PurePath(path.stem).suffix if path.suffix in COMPRESSED_SUFFIXES else path.suffix
    return next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes.split()), None)


def detect_format(name: str, head: bytes, override: str) -> str:
    actual = next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), "csv")
    named = format_by_name(name)
    if named not in (None, actual):
        content = DESCRIPTIONS[actual] if actual != "csv" else "text, or a damaged file"
        raise PanelwiseError(
            f"{name} is mislabelled: its name says {DESCRIPTIONS[named]}, but its content is {content}. "
            f"Rename it, or give the format with {override}."
        )
    return actual
