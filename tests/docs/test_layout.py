"""What the manual promises of the source: its folders, its bibliography and its codes."""

import re

from calibrant_core import limits
from calibrant_core.diagnostics import Code
from calibrant_core.kinds import DATA_KINDS
from calibrant_core.methods.registry import METHODS
from calibrant_core.references import BIBLIOGRAPHY
from calibrant_services.report.explanations import EXPLANATIONS
from calibrant_services.settings import Settings
from manual.examples import DOCS, ROOT, pages
from manual.reference import reference_files

TOPS = ("calibrant", "api", "core", "services", "workers")
SOURCES = [path for top in TOPS for path in (ROOT / top).rglob("*.py")]


def test_every_citation_is_in_the_bibliography_and_every_work_is_cited():
    docstrings = (
        text for path in SOURCES for text in re.findall(r'(?s)""".*?"""', path.read_text())
    )
    cited = {key for text in docstrings for key in re.findall(r"\[([a-z]+\d{4}|volk)\]", text)}
    cited |= {
        key for page in pages() for key in re.findall(r"bibliography.md#(\w+)", page.read_text())
    }
    cited |= {key for keys in BIBLIOGRAPHY["used_by"].values() for key in keys}
    assert cited == BIBLIOGRAPHY["works"].keys()


def test_every_method_has_a_source():
    chosen_by_auto = {"gauss_newton", "regression", "cma_es", "ga"}
    assert {*METHODS, *DATA_KINDS, *chosen_by_auto} - BIBLIOGRAPHY["used_by"].keys() == {"auto"}


def test_every_code_is_explained():
    assert list(EXPLANATIONS) == list(Code)


def test_the_reference_is_that_of_todays_code():
    files = reference_files().items()
    stale = [name for name, text in files if (DOCS / "reference" / name).read_text() != text]
    assert stale == [], "run `make reference`"


def test_every_setting_is_in_the_reference():
    sizes = [each.setting for each in vars(limits).values() if isinstance(each, limits.Limit)]
    settings = [f"CALIBRANT_{name.upper()}" for name in (*Settings.model_fields, "url")]
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (DOCS / "reference/settings.md").read_text())
    assert sorted(listed) == sorted(sizes + settings)


def test_the_site_leads_to_every_page():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text())
    assert sorted(listed) == sorted(p.relative_to(DOCS).as_posix() for p in DOCS.rglob("*.md"))
