"""The manual's examples run, and print what the manual shows."""

import dataclasses
import inspect
import re
import shutil
import sys
from importlib.util import find_spec
from types import ModuleType

import pytest

import jaxrb
from experiments import notebook_outputs
from jaxrb.policies.registry import POLICIES, Entry
from tests.helpers import EXAMPLES, ROOT, assert_agree, cli, instance
from tests.study.test_summaries import HAS_LATEX, printed

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *(page for page in sorted((ROOT / "docs").rglob("*.md")) if "_build" not in page.parts),
]
EXAMPLE = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)
PUBLIC = {name: getattr(jaxrb, name) for name in jaxrb.__all__}
CALLS = {name: one for name, one in PUBLIC.items() if name.islower() or name in ("Bandit", "Controller")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text())],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    if "$ jaxrb examples" not in page.read_text() and "`jaxrb examples`" in page.read_text():
        shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in EXAMPLE.findall(page.read_text()):
        if "import gymnax" in text and not find_spec("gymnax"):  # it does not take the newest JAX
            continue
        if language == "python":
            exec(text, names)
            continue
        for example in text.split("$ jaxrb ")[1:]:
            command, *shown = example.splitlines()
            ran = cli(command)
            assert ran.code == 0, ran.err
            assert ran.out.splitlines()[: len(shown)] == shown


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_a_figure(tmp_path):
    outputs = [
        output for cell in notebook_outputs.execute(tmp_path).cells for output in cell.get("outputs", [])
    ]
    shown = [output.data for output in outputs if "data" in output]
    assert ["<table>" in one.get("text/html", "") for one in shown] == [True, True, True, False, True, False]
    assert ("image/png" in shown[-1], (tmp_path / "gap.pdf").read_bytes()[:4]) == (True, b"%PDF")
    table = (tmp_path / "summary.tex").read_text()
    assert "LP index" in (printed(table, tmp_path) if HAS_LATEX else table)


def documented_names(documented, section):
    """The names that a section of the docstring describes."""
    body = inspect.getdoc(documented).partition(f"{section}:\n")[2].partition("\n\n")[0]
    return {
        name for names in re.findall(r"^    \**([\w, ]+):", body, re.MULTILINE) for name in names.split(", ")
    }


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_lists_its_arguments_its_result_and_its_errors_and_has_an_example(name):
    call = CALLS[name]
    assert documented_names(call, "Args") == set(inspect.signature(call).parameters)
    assert "InputError" in documented_names(call, "Raises")
    assert inspect.isclass(call) or "Returns:" in call.__doc__
    assert f"jaxrb.{name}(" in call.__doc__.partition("Example:")[2]


def test_a_result_describes_every_field_and_the_reference_has_every_name():
    results = [
        one
        for name, one in PUBLIC.items()
        if dataclasses.is_dataclass(one) and name not in (*CALLS, "Problem")
    ]
    assert len(results) == 11
    for result in results:
        assert documented_names(result, "Attributes") == {field.name for field in dataclasses.fields(result)}
    listed = re.findall(
        r"^\.\. auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/reference/api.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(PUBLIC)


def test_the_gallery_shows_every_figure_and_names_every_script_that_draws_one():
    gallery = (ROOT / "docs/gallery.md").read_text()
    assert set(re.findall(r"figures/([\w-]+\.png)", gallery)) == {
        path.name for path in ROOT.glob("figures/*.png")
    }
    scripts = re.findall(r"^FIGURES := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[0].split()
    assert [name for name in scripts if f"experiments/{name}.py" not in gallery] == []


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())]
    assert len(links) > 100
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_policy_that_the_manual_adds_runs_by_its_name(monkeypatch):
    (example,) = [
        text for _, text in EXAMPLE.findall((ROOT / "docs/code.md").read_text()) if "DEFINITION" in text
    ]
    module = ModuleType("jaxrb.policies.worst_first")
    exec(example, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr("jaxrb.policies.registry.POLICIES", (*POLICIES, Entry("worst-first")))

    three = instance("three-state")
    bandit = jaxrb.Bandit(three.P0, three.P1, [0.2, 0.3, 0.1], three.R1, 0.4)
    exact = jaxrb.gap(bandit, "priority:2,0,1", 10, method="exact")
    result = jaxrb.gap(bandit, "worst-first", 10, seeds=128, steps=400, burn_in=50)
    assert_agree(result.gap, result.gap_se, exact.gap)
    with pytest.raises(jaxrb.InputError, match="worst-first does not apply: it knows only two actions"):
        jaxrb.gap(instance("one-budget"), "worst-first")
