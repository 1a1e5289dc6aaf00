"""Sphinx's settings. The source folder is the repository's root, so links work in both places."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes

import stgp

project = "stgp"
version = release = stgp.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "src", "tests"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The tests run the notebooks.

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types, in a user's words.
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"stgp {version}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True


def link_public_names(app, doctree):
    """Turn code like `stgp.DNNGP` or `Fit.predict` into a link to the reference."""
    for literal in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(r"(?:stgp\.)?([\w.]+)(?:\(.*\))?", literal.astext())
        if not name or isinstance(literal.parent, (nodes.reference, addnodes.pending_xref)):
            continue
        target = re.sub(r"^fit\.", "Fit.", name[1])
        if not isinstance(literal.parent, nodes.title) and is_public(target):
            own = {"refdomain": "py", "reftype": "obj", "reftarget": f"stgp.{target}"}
            literal.replace_self(addnodes.pending_xref("", literal.deepcopy(), **own))


def is_public(name):
    first, *others = name.split(".")
    return first in stgp.__all__ and bool(others or not inspect.ismodule(getattr(stgp, first)))


def setup(app):
    app.connect("doctree-read", link_public_names)
