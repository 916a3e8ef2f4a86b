"""Imports point one way, and the manual names all that is public."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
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
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


FOLDERS = [
    "runtime",
    "io",
    "design",
    "absorb",
    "estimate",
    "distributed",
    "inference",
    "adoption",
    "report",
    "results",
]


def test_imports_point_down_the_table_of_folders():
    for place, folder in enumerate(FOLDERS):
        for path in (SOURCE / "panelwise" / folder).rglob("*.py"):
            imported = {
                name.split(".")[1]
                for name in imports_of(ast.parse(path.read_text("utf-8")))
                if name.startswith("panelwise.")
            }
            assert not imported & {*FOLDERS[place + 1 :], "cli", "studies", "api"}, path


def test_private_members_stay_in_their_folder():
    """A private name may be read from another object only in a folder that defines it."""
    trees = {path: ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}
    defined, read = {}, []
    for path, tree in trees.items():
        for node in ast.walk(tree):
            is_private = isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr)
            if is_private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.append((path, node.attr))
                continue
            name = getattr(node, "attr", None) or getattr(node, "name", None) or getattr(node, "id", None)
            defined.setdefault(path.parent, set()).add(name)
    of_named_tuples = {"_replace", "_asdict", "_fields", "_make"}
    foreign = {name for path, name in read if name not in defined[path.parent]} - of_named_tuples
    assert foreign == {"_exit", "_getframe", "_getvalue"}  # Python documents two, and Numba the third.


def test_no_two_modules_or_classes_share_a_name():
    paths = [path for path in SOURCE.rglob("*.py") if path.stem != "__init__"]
    classes = [
        node.name
        for path in paths
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    ]
    for names in ([path.stem for path in paths], classes):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_a_fit_imports_no_slow_library(data):
    pw.feols("y ~ x | worker + year", data, cluster="firm")
    script = (
        "import sys; sys.path.insert(0, ''); import panels, panelwise as pw;"
        "pw.feols('y ~ x | worker + year', panels.messy_panel(), cluster='firm');"
        "print(*{'matplotlib', 'formulaic', 'dask'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests/support", capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "")


@pytest.fixture(scope="module")
def sections():
    parts = re.split(r"^#+ (.*)\n", (ROOT / "docs/reference/api.md").read_text("utf-8"), flags=re.M)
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
        fit.randomization_test("treated"),
        pw.multiple_tests(fit, "treated", method="holm"),
        pw.staggered("y ~ 1", data, treated="treated", panel=("state", "year")),
        two_stages.instruments(),
        two_stages.anderson_rubin(),
        pw.etable(fit),
        pw.fama_macbeth("y ~ x", data, panel=("firm", "year")),
        pw.sensitivity(pd.Series([0.1, 1], [-2, 0]), vcov=np.eye(2)),
        shift_share := two_stages.shift_share("x", pd.get_dummies(data.z)),
        shift_share.null_imposed,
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
        text += sections["Every estimator"] if hasattr(result, "tstat") else ""
        for name in dir(result):
            if not name.startswith("_") and name not in dir(dict):
                assert_described(
                    name, getattr(result, name) if inspect.isfunction(getattr(type(result), name, 0)) else 0, text
                )


def test_the_undocumented_names_that_we_use_are_still_there(data):
    """docs/architecture.md lists them, with the reason. None has a public counterpart."""
    import dask.dataframe as dd
    from formulaic.transforms import TRANSFORMS

    expression = dd.from_pandas(data, 2).expr
    for owner, name in [
        (expression, "lower_completely"),
        (expression, "walk"),
        (expression.lower_completely(), "fuse"),
    ]:
        assert hasattr(owner, name), f"Dask no longer has {name}: see distributed/spread.py and row_order.py"
    spline = TRANSFORMS["bs"](data.x, df=4, _state={})
    for name in ("__wrapped__", "__formulaic_metadata__"):
        assert hasattr(spline, name), f"formulaic no longer has {name}: see design/expressions.py"
    import numba
    from numba.core import cgutils

    assert numba.njit(lambda: 0).stats.cache_path is None, "see runtime/compiler.py"
    for name in ("unpack_tuple", "create_struct_proxy", "alloca_once", "get_null_value"):
        assert hasattr(cgutils, name), f"Numba no longer has cgutils.{name}: see runtime/lowering.py"
    assert hasattr(cgutils.ValueStructProxy, "_getvalue"), "see runtime/lowering.py"


def test_what_we_assume_of_rdata():
    """That a parsed object can be changed in place, and that a constructor is asked for by `get`."""
    import rdata

    parsed, asked = rdata.parser.parse_file(ROOT / "tests/io/written_by_r/compact_scipen.rds"), []
    parsed.object.info.gp = parsed.object.info.gp

    class Constructors(dict):
        def get(self, name, default=None):
            asked.append(name)
            return lambda value, attributes: value

    rdata.conversion.convert(parsed, constructor_dict=Constructors())
    assert asked == ["data.frame"], "see io/r_data.py and r_tree.py"
