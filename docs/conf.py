"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from neurotpst import __version__
from neurotpst.options import RIVALS

project = "neurotpst"
author = project_copyright = "The neurotpst developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = f"neurotpst {release}"
default_role = "literal"
myst_heading_anchors = 3
# Smart quotes would turn the two hyphens of every flag into a dash.
smartquotes = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


class Rivals(SphinxDirective):
    """The keywords of `denoise` that exclude each other, from the one definition of the options."""

    def run(self) -> list[nodes.Node]:
        lines = ["| Give one of | For |", "|---|---|"]
        lines += [f"| `{'`, `'.join(names)}` | {what.capitalize()} |" for names, what in RIVALS]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app) -> None:
    app.add_directive("rival-keywords", Rivals)
