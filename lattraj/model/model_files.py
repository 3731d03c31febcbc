"""Model files: the ones lattraj ships, and a user's own."""

import difflib
import functools
import runpy
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lattraj.errors import InputError, LattrajWarning
from lattraj.study import Study

if TYPE_CHECKING:
    import pymc as pm

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the repository's models/ folder inside the package.
_SHIPPED = _PACKAGE / "model_files" if (_PACKAGE / "model_files").is_dir() else _PACKAGE.parent / "models"


def model_names() -> list[str]:
    """List the shipped model files.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import lattraj as lt
    >>> "default" in lt.model_names()
    True
    """
    return sorted(path.stem for path in _SHIPPED.glob("*.py"))


def model_source(name: str) -> str:
    """Read a shipped model file, to copy and edit.

    Parameters
    ----------
    name
        One of `model_names`.

    Returns
    -------
    str

    Examples
    --------
    >>> import lattraj as lt
    >>> "def build(" in lt.model_source("paper")
    True
    """
    return _shipped(name).read_text(encoding="utf-8")


def load_model(file: str | Path) -> Callable[..., "pm.Model"]:
    """Run a model file.

    Parameters
    ----------
    file
        Its path, or a shipped model's name.

    Returns
    -------
    callable
        Its function ``build(study)``, whose errors name the file and line.

    Examples
    --------
    >>> import lattraj as lt
    >>> model = lt.load_model("flexible")(lt.simulate(plots=12).study)
    """
    import pymc as pm

    path = Path(file) if Path(file).is_file() else _shipped(str(file))
    try:
        declared = runpy.run_path(str(path), run_name="lattraj_model").get("build")
    except Exception as error:
        raise _located(error, path) from error
    if not callable(declared):
        raise InputError(f"{path} has no function build(study). Add one that returns a pm.Model.")

    @functools.wraps(declared)
    def build(study: Study, **options: Any) -> pm.Model:
        try:
            model = declared(study, **options)
        except Exception as error:
            raise _located(error, path) from error
        if not isinstance(model, pm.Model):
            raise InputError(f"{path}: build(study) returned {type(model).__name__}. End it with `return model`.")
        if ignored := sorted(set(study.priors) - getattr(model, "lattraj_stated", set())):
            message = f"{path.name} sets its own priors, so study.toml's for {', '.join(ignored)} are not used."
            warnings.warn(message, LattrajWarning, stacklevel=2)
        return model

    return build


def _shipped(name: str) -> Path:
    names = model_names()
    if name not in names:
        nearest = difflib.get_close_matches(Path(name).stem, names, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{name!r} is neither a file nor one of the shipped models ({', '.join(names)}).{hint}")
    return _SHIPPED / f"{name}.py"


def _located(error: Exception, path: Path) -> InputError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    return InputError(f"{where}: {error if isinstance(error, InputError) else f'{type(error).__name__}: {error}'}")
