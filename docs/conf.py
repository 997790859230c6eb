"""Build the manual with `sphinx-build -W docs build/manual`."""

import jldme

project, release = "jldme", jldme.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True
