"""The examples in the manual and in the docstrings run, and print what they show."""

import doctest
import importlib
import re

import pytest
from manual import PAGES, ROOT, outputs

import panelwise as pw

pytestmark = pytest.mark.usefixtures("unicode_locale")

MODULES = [
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
    for path in sorted(ROOT.glob("src/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name)
def test_examples(page):
    examples = outputs(page.read_text("utf-8"))
    assert examples
    for example, printed in examples:
        if example["shown"] is not None:
            assert printed.split() == example["shown"].split(), example["code"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8", "ignore"), re.M)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], target


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = pw.studies.policy_panel()
    fit = pw.feols("y ~ treated + x | firm + year", data, cluster="state")
    gmm = pw.singleton_gmm("sales ~ labour + capital | firm", pw.studies.firm_survey())
    laws = data.assign(law=data.year - data.year.min() >= 3 + data.state % 4 * 2)
    did = pw.staggered("y ~ x", laws, treated="law", panel=("state", "year"))
    names = {"pw": pw, "data": data, "fit": fit, "gmm": gmm, "laws": laws, "did": did}
    names["events"] = pw.staggered("y ~ 1", laws, treated="law", panel=("state", "year"), method="group-time").by(
        "event", (-2, 2)
    )
    failed, attempted = doctest.testmod(importlib.import_module(module), globs=names)
    assert (failed, attempted > 0) == (0, True)
