"""Sphinx's settings. `make docs` builds the site."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import pfqn

project, author, release = "pfqn", "The pfqn developers", pfqn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "pfqn"
html_show_copyright = False
html_extra_path = ["model.schema.json"]

# With anchors, a link to a heading that is not there is a warning, and so fails the build.
myst_heading_anchors = 4
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = ["Source"]
napoleon_use_rtype = False
lexers["csv"] = TextLexer()
