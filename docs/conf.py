"""Sphinx settings. The source folder is the repository's root, so links work on the site as they do in a clone."""

import inspect
from pathlib import Path

import lattraj

project, release = "lattraj", lattraj.__version__
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CHANGELOG.md"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "docs/_build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx_click"]

myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # notebooks/run.py runs them
default_role = "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autosummary_generate = numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title, html_show_copyright, html_show_sourcelink = "lattraj", False, False
html_sidebars: dict[str, list[str]] = {"docs/start": [], "docs/choosing": []}

_LAYERS = {
    "study": "Studies",
    "model": "Models",
    "sampler": "The step",
    "fitting": "Fitting",
    "derived": "Results",
    "report": "Reports and plots",
    "raster": "Rasters",
    "errors": "Errors",
}


def _write_api_pages(folder: Path) -> None:
    """A page for each layer, from the public names, so that none can be left out."""
    names: dict[str, list[str]] = {layer: [] for layer in _LAYERS}
    for name in lattraj.__all__:
        names[getattr(lattraj, name).__module__.split(".")[1]].append(name)
    folder.mkdir(exist_ok=True)
    for number, (layer, title) in enumerate(_LAYERS.items()):
        lines = [
            title,
            "=" * len(title),
            "",
            ".. currentmodule:: lattraj",
            "",
            ".. autosummary::",
            "   :nosignatures:",
            "",
        ]
        lines += [f"   {name}" for name in names[layer]]
        for name in names[layer]:
            if inspect.isclass(getattr(lattraj, name)):
                lines += ["", f".. autoclass:: {name}", "   :members:", *["   :inherited-members:"] * (name == "Study")]
            else:
                lines += ["", f".. autofunction:: {name}"]
        (folder / f"{number}_{layer}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


_write_api_pages(Path(__file__).parent / "api")
