"""Every example, and every code block of the README and the docs, runs as written."""

import re
import runpy

import pytest
from matplotlib import pyplot
from support import ROOT

import jaxph as jp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, language=None):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [text for name, text in found if language in (None, name)]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.filterwarnings("ignore::jaxph.DataWarning")
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks(page, capsys):
    names = {"__name__": "manual"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names["jp"] is jp
    if page.name == "README.md":
        assert capsys.readouterr().out in blocks(page, "text")


@pytest.mark.parametrize("page", pages_with("sh"))
def test_command_lines(page, jaxph):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        program, _, arguments = line.partition(" ")
        assert program == "jaxph"
        done = jaxph(arguments)
        assert done.status == 0, f"{line}\n{done.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = (
        p.read_text(encoding="utf-8") for p in (PAGES[0], ROOT / "docs/reference.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    names = [*jp.__all__, *jp.laws.__all__, *jp.likelihoods.__all__]
    names += [name for name in dir(jp.Fit) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
