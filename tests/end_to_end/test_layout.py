"""Imports point one way, and the manual names all that is public."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys

import pytest
from manual import ROOT

import panelwise as pw

SOURCE = ROOT / "src"


def imports_of(node):
    """Those that run, at once or in a function."""
    if isinstance(node, ast.ImportFrom):
        yield from (node.module, *(f"{node.module}.{name.name}" for name in node.names))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_of(child)


def test_no_module_imports_itself_by_way_of_others():
    paths = {".".join(path.relative_to(SOURCE).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}
    graph = {name: set(imports_of(ast.parse(path.read_text("utf-8")))) & paths.keys() for name, path in paths.items()}
    graph["panelwise.runtime.machine_code"].remove("panelwise.runtime.compiler")  # only ever to compile
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_a_fit_imports_no_slow_library(data):
    pw.feols("y ~ x | worker + year", data, cluster="firm")
    script = (
        "import sys, panels, panelwise as pw; pw.feols('y ~ x | worker + year', panels.messy_panel(), cluster='firm');"
        "print(*{'numba', 'scipy.linalg', 'scipy.sparse', 'matplotlib', 'formulaic', 'dask'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests/support", capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "")


@pytest.fixture(scope="module")
def sections():
    parts = re.split(r"^#+ (.*)\n", (ROOT / "docs/reference.md").read_text("utf-8"), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def results():
    data = pw.studies.policy_panel().eval("z = x > 0")
    fit, two_stages = (pw.feols(f, data, cluster="state") for f in ("y ~ treated | firm + year", "y ~ 1 | x ~ z"))
    return [
        fit,
        pw.feols("y + x ~ z", data),
        pw.singleton_gmm("y ~ x | firm", data),
        fit.audit("treated", reps=9),
        *(method("treated") for method in (fit.test, fit.delta, fit.diagnose, fit.worst_case, fit.wild_bootstrap)),
        fit.with_vcov(cluster="firm").cluster_test("treated", "state"),
        fit.bootstrap(reps=9),
        fit.jackknife(),
        two_stages.instruments(),
        two_stages.anderson_rubin(),
        pw.etable(fit),
    ]


def assert_described(name, member, text):
    assert re.search(rf"`(pw\.|studies\.)?{name}\b", text), name
    if inspect.isroutine(member) or (inspect.isclass(member) and hasattr(member, "lag")):
        written = " ".join(re.findall(rf"\b{name}\((.*?)\)`", text))
        assert not set(inspect.signature(member).parameters) - set(re.findall(r"\w+", written)), name


def test_the_reference_names_every_function_and_argument(sections):
    for module in (pw, pw.studies):
        for name in module.__all__:
            assert_described(name, getattr(module, name), "".join(sections.values()))


def test_the_reference_names_every_member_of_every_result(sections):
    for result in results():
        text = sections[type(result).__name__] + sections["Results"]
        text += sections["Fit and GmmFit"] if isinstance(result, pw.Fit | pw.GmmFit) else ""
        for name in dir(result):
            if not name.startswith("_") and name not in dir(dict):
                assert_described(
                    name, getattr(result, name) if inspect.isfunction(getattr(type(result), name, 0)) else 0, text
                )
