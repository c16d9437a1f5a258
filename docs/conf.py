"""Build the site: ``sphinx-build -W docs build/site``."""

import shutil
import sys
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import skmrt

sys.path.append(str(Path(__file__).resolve().parent / "_ext"))

project = "skmrt"
release = skmrt.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "outputs",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "sg_execution_times.rst"]
default_role = "code"
smartquotes = False  # quoted values in docstrings are there to be copied

html_theme = "furo"
html_title = "skmrt"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False

# The gallery runs copies of the quick examples, so that the files they write stay in build/.
QUICK = [
    "quickstart.py", "case_study.py", "summary_owner.py", "summary_borrower.py", "binary.py",
    "imputation.py", "distal.py",
]  # fmt: skip
DOCS = Path(__file__).resolve().parent
COPIES = DOCS.parent / "build" / "examples"
COPIES.mkdir(parents=True, exist_ok=True)
shutil.copy(DOCS / "_templates" / "GALLERY_HEADER.rst", COPIES)
for name in QUICK:
    shutil.copy(DOCS.parent / "examples" / name, COPIES)

sphinx_gallery_conf = {
    "examples_dirs": "../build/examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "within_subsection_order": ExplicitOrder(QUICK),
    "download_all_examples": False,
    "write_computation_times": False,
}
