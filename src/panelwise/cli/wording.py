"""The library's advice names Python's arguments and methods. On the command line those are flags."""

import re
from collections.abc import Callable

_VALUE = r"""['"]?([^'"\s,;()]*[^'"\s,;().:?])['"]?"""
_METHODS = "diagnose|worst_case|anderson_rubin|bootstrap|wild_bootstrap|instruments|delta"
_ARGUMENTS = (
    "variance_ratio|weights_type|reps|level|vcov|ssc|singletons|kernel|ties|lag|skip|footer|quote|null|brackets"
)


def _flag(found: re.Match[str]) -> str:
    return f"--{found[1].replace('_', '-')}"


_AS_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"with_vcov\('(\w+)', cluster='([^']*)'\)": r"--vcov \1 --cluster \2",
    r"with_vcov\(cluster='([^']*)'\)": r"--cluster \1",
    r"vcov=pw\.Conley\(.*?\)": "--vcov conley --lat LAT --lon LON --cutoff KM",
    r"Name (it|a cluster to draw by), as in cluster='([^']*)'": r"Name \1, as in --bootstrap-cluster \2",
    r"panel=\(None, [^)]*\)": "--panel TIME",
    r"panel=\([^)]*\)": "--panel UNIT,TIME",
    r"\b(weights|residuals)='(\w+)'": r"--wild-\1 \2",
    rf"\b(vcov|cluster|ssc|level|keep)={_VALUE}": r"--\1 \2",
    r"Run it on instruments\(\)\.reduced_form": "Run it on the reduced form",
    rf"\b({_METHODS})\(\)": _flag,
    r"\baudit\(\)": "panelwise audit",
    r"\.clusters has": "--format json has",
    r"name them in coarser": "name them with --coarser",
    rf"^({_ARGUMENTS})(?= (must|is|takes|lists))": _flag,
    r"^(weights|residuals) must be one": r"--wild-\1 must be one",
    r"^method must": "--interval must",
    r" Call \.compute\(\) on (it|the Dask frame) first\.": " Give one file in place of the folder.",
}


def with_flags(text: str) -> str:
    for pattern, flag in _AS_FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text
