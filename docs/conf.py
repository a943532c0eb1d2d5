"""Build the manual: pip install ".[docs]" && sphinx-build docs build/manual"""

import skdirichlet

project = "skdirichlet"
release = skdirichlet.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = exclude_patterns = ["templates"]

myst_heading_anchors = 3
smartquotes = False  # a quoted option must survive being copied
highlight_language = "none"  # of the indented formulas; a fenced block names its own

default_role = "py:obj"  # so that `name` in a docstring links to it
autodoc_typehints = "none"  # the docstrings give the types
numpydoc_show_class_members = False  # templates/class.rst lists the methods

html_theme = "furo"
html_title = f"skdirichlet {release}"
html_show_copyright = html_copy_source = False
