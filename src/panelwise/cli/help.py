"""A command's help, with its flags in groups and an example."""

import re
from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "The model": "term fama_macbeth treated first_treated method comparison adjustment anticipation effects column "
    "balanced window weights weights_type singletons panel subset split",
    "Standard errors": "cluster vcov ssc lag lat lon cutoff kernel windmeijer level",
    "The design": "treatment by assigned_by strata",
    "Tests and diagnostics": "test delta diagnose conventions worst_case variance_ratio anderson_rubin instruments "
    "null cluster_test coarser search audit details pretrends bacon randomization statistic multiple adjust",
    "Sensitivity to parallel trends": "sensitivity bounds target factor",
    "Shift-share": "shift_share shares shocks sector_clusters",
    "Bootstraps and simulation": "wild wild_weights wild_residuals impose_null ties bootstrap interval jackknife "
    "bootstrap_cluster reps seed",
    "The table": "keep drop order rename digits significant stars brackets stats caption label note row group legend "
    "notes_in_caption cautions latex",
    "Output": "output_format output html plot",
    "Reading the file": "input_format sheet member encoding sep quote decimal thousands skip footer na "
    "date_order scheduler",
}
_VALUES = {"str": "TEXT", "int": "N", "float": "NUMBER"}


class GroupedCommand(TyperCommand):
    def format_options(self, context: Any, formatter: Any) -> None:
        home = {name: title for title, names in _GROUPS.items() for name in names.split()}
        records: dict[str, list[Any]] = {title: [] for title in ("Arguments", *_GROUPS, "Other")}
        for parameter in self.get_params(context):
            if record := parameter.get_help_record(context):
                record = re.sub(r"<(?:list\[)?(str|int|float)]?>", lambda kind: _VALUES[kind[1]], record[0]), record[1]
                is_argument = parameter.param_type_name == "argument"
                if is_argument:
                    record = record[0].removesuffix(" TEXT"), record[1]
                records["Arguments" if is_argument else home.get(parameter.name or "", "Other")].append(record)
        for title, own in records.items():
            if own:
                with formatter.section(title):
                    formatter.write_dl(own)

    def format_epilog(self, _context: Any, formatter: Any) -> None:
        formatter.write(f"\nExample:\n  {self.epilog}\n")
