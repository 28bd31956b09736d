"""Sections as HTML, and the report: one file that needs nothing else."""

import base64
import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import jinja2
from markupsafe import Markup

from calibrant_services.report.exports import FORMATS, exports_of
from calibrant_services.report.job_data import JobData
from calibrant_services.report.sections import sections_of
from calibrant_services.results import formatting
from calibrant_services.submission.own_outputs import REPORT_MARK
from calibrant_services.views.blocks import Code, Folded, Section, section
from calibrant_services.views.result_data import Paging

STATIC = Path(__file__).parent / "static"
_CHARTS_IN_A_REPORT = 120


def plotly_file() -> Path:
    """From its wheel, without the import."""
    package = find_spec("plotly")
    assert package
    return Path(str(package.origin)).parent / "package_data" / "plotly.min.js"


def _with_code(text: str) -> Markup:
    """Messages mark commands and keys with backticks. A figure stays on the line of its name."""
    parts = re.split(r"`([^`\n]+)`", text)
    parts[::2] = (re.sub(r" ([=±]) (?=[-\d])", "\xa0\\1\xa0", part) for part in parts[::2])
    return Markup().join(
        Markup("<code>{}</code>").format(p) if at % 2 else p for at, p in enumerate(parts)
    )


def _printable(value: object) -> object:
    """A model's output may hold what no encoding can, or what a browser would drop."""
    if type(value) is str and not value.isprintable():
        return re.sub(
            r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", value
        )
    return value


def templates(*packages: str) -> jinja2.Environment:
    loaders = [jinja2.PackageLoader(name) for name in (*packages, "calibrant_services.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_printable,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "with_code": lambda text: _with_code(str(_printable(text))),
        "number": formatting.number,
        "duration": formatting.duration,
        "slots_line": formatting.slots_line,
    }
    return environment


@cache
def _assets() -> tuple[jinja2.Template, dict[str, object]]:
    scripts = [path.read_text("utf-8") for path in (plotly_file(), STATIC / "charts.js")]
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    policy = (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"
    )
    return templates().get_template("report.html"), {
        "mark": Markup(REPORT_MARK),
        "policy": f"{policy}; base-uri 'none'; form-action 'none'",
        "scripts": list(map(Markup, scripts)),
        "style": Markup((STATIC / "style.css").read_text("utf-8")),
    }


def _exports(data: JobData) -> list[Section]:
    exports = exports_of(data)
    copies = (
        Folded(
            f"{each.printed.title}: " * (len(exports) > 1) + f.title,
            [Code(f.write(each))],
            printed=False,
        )
        for each in exports.values()
        for f in FORMATS.values()
    )
    return section("exports", "The estimates, to copy", copies)


def report_of(data: JobData) -> str:
    template, assets = _assets()
    sections = sections_of(data, Paging(size=_CHARTS_IN_A_REPORT, linked=False)) + _exports(data)
    return template.render(job=data.status, sections=sections, **assets)
