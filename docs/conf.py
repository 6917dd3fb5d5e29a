"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import warnings

from sklearn_window import DoubtfulFitWarning, __version__

# An example whose fit is doubtful, or fails a model check, fails the build.
warnings.simplefilter("error", DoubtfulFitWarning)

project = "sklearn-window"
copyright = "2026, the sklearn-window developers"
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
# Lines of 100 characters then fit without scrolling.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"quickstart\.py",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "ExampleTitleSortKey",
}
