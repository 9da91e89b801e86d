"""Sphinx settings for `make book`. The sources are the notebooks and the manual, as they are."""

import inspect
import sys
from pathlib import Path

import fluidlib

sys.path.insert(0, str(Path(__file__).parent))

project = "fluidlib"
release = fluidlib.__version__
author = "the fluidlib developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
extensions += ["chapters"]

root_doc = "book/index"
include_patterns = [
    "book/*.md",
    "book/**.rst",
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "notebooks/*.ipynb",
]
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several on a line
napoleon_use_rtype = napoleon_use_param = False  # parameters that share a line stay on it

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # nbval checks that the stored outputs are current
nb_render_markdown_format = "myst"
nb_code_prompt_show, nb_code_prompt_hide = "Show the code", "Hide the code"

html_theme = "sphinx_book_theme"
html_title = "fluidlib: two fluid buffers"
templates_path = ["templates"]
html_extra_path = ["site"]
html_static_path, html_css_files = ["static"], ["book.css"]
html_js_files, html_search_scorer = ["drawer.js"], str(Path(__file__).with_name("scorer.js"))
html_theme_options = {"use_download_button": False, "use_fullscreen_button": False}
html_show_copyright = False

_RESULTS = {"Distribution", "Solution", "FirstReturn", "FirstExit", "Sweep"}
_RESULTS |= {"Averages", "States", "Path", "Returns", "Exits", "ProductionLine"}


def _escape_mathematics(app, what, name, obj, options, lines):
    """In a docstring | and * are mathematics, where reStructuredText would see markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[k] = line.replace("|", r"\|").replace("x*", r"x\*")


def _is_bare_field(app, what, name, obj, skip, options):
    """The signature of a named tuple lists its fields already."""
    return skip or (obj.__doc__ or "").startswith("Alias for field")


def _signature(app, what, name, obj, options, signature, returns):
    """Users never build a result, and ipywidgets hides the arguments of a widget."""
    if what != "class":
        return None
    if obj.__name__ in _RESULTS:
        return "", None
    if obj.__module__.endswith(("widgets", "panel")):
        own = list(inspect.signature(obj.__init__).parameters.values())[1:]
        return str(inspect.Signature([p.replace(annotation=p.empty) for p in own])), None
    return None


def setup(app):
    app.connect("autodoc-skip-member", _is_bare_field)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _escape_mathematics, priority=400)
