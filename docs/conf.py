"""Sphinx's settings. The pages are Markdown that also reads well without the site."""

from sphinx.application import Sphinx

import fastgamp

project, release = "fastgamp", fastgamp.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",  # so that the site needs no network
]
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["static"], ["wide.css"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "py:obj"
autosummary_ignore_module_all = False
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
numpydoc_show_class_members = False  # autodoc lists them
toc_object_entries_show_parents = "hide"

# The classes of these packages keep their methods for contributors, all but those that users call.
CONTRACTS = "fastgamp.model", "fastgamp.priors", "fastgamp.likelihoods", "fastgamp.matrices"
FOR_USERS = {"denoise", "loss", "slopes", "T", "H", "gram", "row_gram", "take_columns"}


def _is_hidden(app: Sphinx, kind: str, name: str, member: object, *rest: object) -> bool | None:
    """Return True for such a method, and for one that is inherited from scikit-learn."""
    function = getattr(member, "fget", None) or getattr(member, "__func__", member)
    home = getattr(function, "__module__", None) or ""
    is_public = home.startswith("fastgamp") and (
        name in FOR_USERS or not home.startswith(CONTRACTS)
    )
    is_method = kind == "class" and not isinstance(member, type)
    return True if is_method and not is_public else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _is_hidden)
