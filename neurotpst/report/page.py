"""A self-contained HTML page, with the habits of nilearn's reports."""

import html
import re
import tempfile
from pathlib import Path
from typing import Any

from neurotpst.files.atomic import StrPath, check_outputs, staged
from neurotpst.version import __version__


class HTMLReport:
    """A finished page. ``str(report)`` is its HTML, and a notebook shows it inline."""

    def __init__(self, text: str) -> None:
        # A file's name need not be valid Unicode.
        self._bytes = text.encode(errors="backslashreplace")

    def __str__(self) -> str:
        return self._bytes.decode()

    def __bytes__(self) -> bytes:
        return self._bytes

    def get_iframe(self, width: int | str = "100%", height: int | str = 800) -> str:
        """The page in a frame, which keeps its style apart from the page around it."""
        size = f'width="{html.escape(str(width))}" height="{html.escape(str(height))}"'
        source = html.escape(str(self))
        return f'<iframe title="Report" srcdoc="{source}" {size} style="border:0"></iframe>'

    def _repr_html_(self) -> str:
        return self.get_iframe()

    def save_as_html(self, file_name: StrPath) -> None:
        """Write the page, whole or not at all."""
        check_outputs([file_name])
        with staged([file_name]) as temporary:
            temporary[file_name].write_bytes(self._bytes)

    def open_in_browser(self, file_name: StrPath | None = None) -> None:
        """Write the page, by default to a temporary folder, and open it in the web browser."""
        import webbrowser

        path = Path(file_name or Path(tempfile.mkdtemp(prefix="neurotpst-")) / "report.html")
        self.save_as_html(path)
        webbrowser.open(path.absolute().as_uri())


def render(template: str, **values: Any) -> HTMLReport:
    """Fill in a template that extends base.html. Every value is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("neurotpst.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    return HTMLReport(environment.get_template(template).render(version=__version__, **values))


def thumbnail_of(report: Path) -> str | None:
    """Return the data URI of the small picture that a saved run's `report` holds, if it has one."""
    found = re.search(
        rb'<meta name="thumbnail" content="(data:image/png;base64,[\w+/=]+)">', report.read_bytes()
    )
    return found[1].decode() if found else None


def _number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if isinstance(value, int) or 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
