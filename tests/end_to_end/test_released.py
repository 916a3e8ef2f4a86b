"""Every name, argument, flag and JSON key of a release is still there, and its numbers have not moved."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import typer
from numpy.testing import assert_allclose
from released_numbers import CASES, STORED, numbers

import panelwise as pw
from panelwise.cli import main
from panelwise.cli.commands import app

RELEASES = json.loads((Path(__file__).parent / "released.json").read_text())
ENTRIES = [(owner, names) for surface in RELEASES.values() for owner, names in surface.items()]
FORMULA = "y ~ treated + x | firm + year"
ARGUMENTS = {
    "fit": [FORMULA],
    "gmm": ["y ~ x | firm"],
    "audit": [FORMULA, "--term", "x", "-c", "state", "--reps", "50"],
    "staggered": ["y ~ 1", "--treated", "treated", "--panel", "state,year"],
}


@pytest.fixture(scope="module")
def objects():
    data = pw.studies.policy_panel()
    fit = pw.feols(FORMULA, data, cluster="state")
    two_stages = pw.feols("y ~ 1 | firm | x ~ z", data.eval("z = x > 0"))
    return {
        "worst": fit.worst_case("x"),
        "level": fit.with_vcov(cluster="firm").cluster_test("x", "state"),
        "fits": pw.feols("y + x ~ treated", data),
        "instruments": two_stages.instruments(),
        "anderson_rubin": two_stages.anderson_rubin(),
        "staggered": pw.staggered("y ~ 1", data, treated="treated", panel=("state", "year")),
        "randomization": fit.randomization_test("treated"),
        "multiple": pw.multiple_tests(fit, "treated", method="holm"),
        "pw": pw,
        "fit": fit,
        "gmm": pw.singleton_gmm("y ~ x | firm", data),
        "audit": fit.audit("x", reps=50),
        "diagnosis": fit.diagnose("x"),
        "wild": fit.wild_bootstrap("x", reps=9),
        "bootstrap": fit.bootstrap(reps=9),
        "jackknife": fit.jackknife(),
        "test": fit.test("x"),
        "delta": fit.delta("x"),
        "table": pw.etable(fit),
    }


def entries(*, of_commands):
    chosen = [entry for entry in ENTRIES if entry[0].startswith("panelwise ") == of_commands]
    return pytest.mark.parametrize(("owner", "names"), chosen, ids=[owner for owner, _ in chosen])


@entries(of_commands=False)
def test_members_and_arguments(objects, owner, names):
    root, *path = owner.split(".")
    found = reduce(getattr, path, objects[root])
    if names and names[0].startswith("."):
        assert [name for name in names if not hasattr(found, name[1:])] == []
        return
    signature = inspect.signature(found)
    positional = [name for name in names if not name.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **{name[1:]: None for name in names if name.startswith("*")})


@entries(of_commands=True)
def test_flags_and_json_keys(owner, names, tmp_path, capsys):
    command = owner.split()[1]
    if owner.endswith("JSON"):
        pw.studies.policy_panel().to_csv(file := tmp_path / "panel.csv", index=False)
        with pytest.raises(SystemExit):
            main([command, str(file), *ARGUMENTS[command], "--format", "json"])
        present = {f".{key}" for key in json.loads(capsys.readouterr().out)}
    else:
        parameters = typer.main.get_command(app).commands[command].params
        present = {"--help", *(flag for parameter in parameters for flag in parameter.opts + parameter.secondary_opts)}
    assert set(names) <= present


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_of_the_last_release(case):
    """Seeded draws are among them, so a program that states its seed prints what it printed before."""
    assert_allclose(numbers(case), json.loads(STORED.read_text())[case], rtol=1e-6, atol=1e-9)
