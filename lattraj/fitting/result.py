"""A fitted model, and its file."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.fitting.cautions import cautions, unweighted
from lattraj.fitting.convergence import Approximation, Convergence, Diagnostics, diagnostics_of
from lattraj.fitting.draws import Draws
from lattraj.fitting.memory_limits import memory_limit
from lattraj.fitting.migrations import FORMAT
from lattraj.fitting.result_files import write_bytes
from lattraj.fitting.true_state_draws import error_cautions
from lattraj.fitting.unseen import seldom_seen
from lattraj.model.links.base import Link
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.model_files import load_model
from lattraj.model.term import Term
from lattraj.netcdf import netcdf_image
from lattraj.study import Study

if TYPE_CHECKING:
    import pymc as pm

    from lattraj.fitting.identity import ModelLike

FIT_FILE = "fit.nc"


@dataclass(frozen=True, eq=False)
class Fit(Draws):
    """The posterior of a model, with all that is needed to derive results from it.

    Attributes
    ----------
    tree
        What ArviZ takes. Its groups include ``posterior``, ``sample_stats`` and ``latent``, and its attributes record
        the run. PyMC's functions take `trace` instead. For ArviZ's sake a chain's coefficients lie along
        ``transition`` there, and Laplace's draws in several chains; `posterior` has (from, to) and one chain.
    study
        The study that was fitted.
    terms
        The additive terms of eta.
    limitation
        Why eta is not known, for a model that lattraj can sample but not interpret; otherwise None.
    link
        What turns eta into probabilities.

    Examples
    --------
    >>> fit.posterior["beta"].dims
    ('chain', 'draw', 'stick', 'drift_term')
    """

    @cached_property
    def convergence(self) -> Diagnostics:
        """The verdict of the way of fitting on its own draws: for chains, a `Convergence`."""
        found = self.cache.get("diagnostics") or diagnostics_of(self.tree)
        own = error_cautions(self) if self.has_errors else ()
        every = *unweighted(self), *own, *cautions(self.tree, self.study, self.terms)
        if isinstance(found, Approximation) and self.terms:
            moves = np.argwhere(seldom_seen(self))
            found = replace(found, seldom=[" → ".join(self.study.states[k] for k in move) for move in moves])
        return replace(found, cautions=tuple(map(str, every)), remarks=every)  # type: ignore[type-var]

    @property
    def moves(self) -> pd.DataFrame:
        """Each move of the Pólya-Gamma step after warm-up: its ``acceptance``, ``time_share`` and ``failures``.

        A draw from a full conditional has no acceptance (NaN). A numerical failure is a rejected proposal. The table
        has no rows if the fit does not record its moves.
        """
        if "moves" not in self.tree.children:
            return pd.DataFrame(columns=["acceptance", "time_share", "failures"])
        total = self.tree["moves"].to_dataset().drop_vars("search").sum("chain").to_dataframe()
        return pd.DataFrame(
            {
                "acceptance": total["accepted"] / total["proposed"],
                "time_share": total["seconds"] / total["seconds"].sum(),
                "failures": total["failures"].astype(int),
            }
        )

    def trace(self, model: "pm.Model") -> xr.DataTree:
        """The kept latent draws, as a tree whose posterior holds every variable of the model.

        This is what ``pm.sample_posterior_predictive`` and ``pm.stats.compute_log_prior`` need. ``tree`` has more
        draws, but lacks the latent effects, and PyMC would draw those from their prior.

        Parameters
        ----------
        model
            The model that was fitted, built from ``study``. Any other is refused.

        Returns
        -------
        xarray.DataTree

        Examples
        --------
        >>> trace = fit.trace(lt.build_model(fit.study))
        >>> trace.posterior["zeta"].dims
        ('chain', 'draw', 'stick', 'site')
        """
        from lattraj.fitting.trace import full_trace

        return full_trace(self, model)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write the fit, with its study.

        Parameters
        ----------
        path
            A .nc file, or a folder for fit.nc.
        overwrite
            Replace the file if it exists.

        Returns
        -------
        pathlib.Path
            The file.

        Examples
        --------
        >>> fit.save("results").name
        'fit.nc'
        """
        file = Path(path) if Path(path).suffix == ".nc" else Path(path) / FIT_FILE
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists already. Choose another place, or pass overwrite=True to replace it.")
        tree = self.tree.copy()
        tree["study"] = self.study.to_datatree()
        tree.attrs = tree.attrs | {
            "lattraj_format": FORMAT,
            "lattraj_version": version("lattraj"),
            "terms": json.dumps([term.to_saved() for term in self.terms]),
            "limitation": self.limitation or "",
            "link": self.link.to_json(),
        }
        if isinstance(self.convergence, Convergence):  # Finding it again would cost every later command seconds.
            tree.attrs["convergence"] = self.convergence.to_json()
        encoding = {
            f"/{group}": {name: _encoding(array, group) for name, array in tree[group].data_vars.items()}
            for group in ("posterior", "latent")
            if group in tree.children
        }
        write_bytes(file, netcdf_image(tree, encoding=encoding))
        return file

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        return (
            f"<Fit of {self.study.index.n_plots:,} plots and {len(self.study.states)} states: "
            f"{sizes['chain']} x {sizes['draw']:,} draws of {', '.join(map(str, self.posterior.data_vars))}>"
        )


def load_fit(path: str | Path, model: "ModelLike" = None) -> Fit:
    """Read a saved fit of any release. A fit holds no code, and needs no study folder.

    Parameters
    ----------
    path
        The file, or its folder.
    model
        The model that was fitted, as `fit` takes it, for terms or a link of its own. Its file is run, and any model
        that does not reproduce the fit is refused.

    Returns
    -------
    Fit

    Examples
    --------
    >>> lt.load_fit(fit.save("results")).study.states == study.states
    True
    """
    file = Path(path) / FIT_FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        unfinished = (Path(path) / "checkpoint").is_dir()
        mend = "It is unfinished: run the same fit again with --resume." if unfinished else "`lattraj fit` writes one."
        raise InputError(f"There is no fit at {file}. {mend}")
    build = load_model(model) if isinstance(model, str | Path) else model
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as opened:
            _check_format(file, opened.attrs)
            if opened.nbytes > memory_limit():
                raise InputError(f"{file} holds {opened.nbytes / 1e9:,.1f} GB of arrays, more than the memory limit.")
            tree = opened.load()
        study = Study.from_datatree(tree.children["study"])
        terms = tuple(Term.from_saved(fields) for fields in json.loads(tree.attrs.pop("terms")))
        limitation = tree.attrs.pop("limitation") or None
        link = Link.from_json(tree.attrs.pop("link")) if "link" in tree.attrs else StickBreaking()
        verdict = Convergence.from_json(tree.attrs.pop("convergence")) if "convergence" in tree.attrs else None
        if missing := {"posterior", "latent"} - set(tree.children):
            raise KeyError(missing.pop())
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{file} cannot be read: permission denied.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError) as error:
        raise InputError(
            f"{file} is truncated or damaged, or is no NetCDF file ({type(error).__name__}: {error}). "
            "Copy it again from where it came from, or fit again."
        ) from error
    fit = Fit(tree.drop_nodes("study"), study, terms, limitation, link)
    if model is not None:
        from lattraj.fitting.reattaching import with_model

        fit = with_model(fit, build, str(model) if isinstance(model, str | Path) else "This")
    fit.cache["diagnostics"] = verdict
    if file.name == FIT_FILE:
        fit.cache["folder"] = file.parent
    return fit


def require_eta(fit: Fit, what: str) -> None:
    """Refuse to derive `what` from anything but a fit whose eta is known."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"{what} are derived from a Fit, not from a {type(fit).__name__}. lt.from_trace(trace, model, study) makes "
            "one of the result of pm.sample or pm.sample_prior_predictive, and lt.load_fit(folder) reads a saved one."
        )
    if fit.limitation:
        raise UnsupportedModelError(f"{what} cannot be derived from this model: {fit.limitation.rstrip('.')}.")


def _check_format(file: Path, attrs: dict[Any, Any]) -> None:
    if "lattraj_format" not in attrs:
        raise InputError(f"{file} is a NetCDF file, but not a fit that lattraj saved.")
    if attrs["lattraj_format"] > FORMAT:
        raise InputError(
            f"{file} has format {attrs['lattraj_format']}, written by lattraj {attrs.get('lattraj_version', '?')}. "
            f"This lattraj reads formats up to {FORMAT}: upgrade it."
        )


def _encoding(array: xr.DataArray, group: str) -> dict[str, Any]:
    if not array.size or not array.ndim or not np.issubdtype(array.dtype, np.floating):
        return {}
    # The checksum turns damage inside the file into an error.
    if group == "latent":
        per_chunk = int(np.clip(2**18 * len(array) // array.size, 1, len(array)))
        return {"dtype": "float32", "fletcher32": True, "chunksizes": (per_chunk, *array.shape[1:])}
    return {"fletcher32": True}
