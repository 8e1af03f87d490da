"""Sphinx's settings: make docs."""

from typing import Any

project = "otsm_torch"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_raise_on_error = True
nb_execution_timeout = 600
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
napoleon_use_ivar = True


def _keep_bars(*arguments: Any) -> None:
    """In a docstring |x| is a magnitude, where reStructuredText would see a substitution."""
    lines, literal = arguments[-1], False
    for k, line in enumerate(lines):
        literal = literal and (not line or line.startswith(" "))
        if not literal and not line.lstrip().startswith((">>>", "...")):
            lines[k] = line.replace("|", r"\|")
        literal = literal or line.endswith("::")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_bars)
