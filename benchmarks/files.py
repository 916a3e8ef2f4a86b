"""The command line on a clean CSV, against a script that reads it with PyArrow."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import Table, against, in_turn, panel

SCRIPT = """
import sys, pyarrow.csv, panelwise as pw
print(pw.feols(sys.argv[2], pyarrow.csv.read_csv(sys.argv[1]), cluster=sys.argv[3]).se())
"""

if __name__ == "__main__":
    table = Table("1M-row CSV, whole process", "panelwise fit, s", "script, s", "ratio")
    for name in ("states", "matched"):
        data, formula, cluster = panel(name)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "panel.csv"), index=False)
            commands = [
                ["-m", "panelwise", "fit", path, formula, "-c", cluster],
                ["-c", SCRIPT, path, formula, cluster],
            ]
            ours, script = in_turn(
                *(partial(subprocess.run, [sys.executable, *c], check=True, capture_output=True) for c in commands)
            )
        table.row(name, ours, script, against(ours / script, 1.5))
