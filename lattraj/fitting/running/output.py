"""A fit's output folder, and the checkpoint in it from which an unfinished run goes on.

    checkpoint/run.npz                  the settings, and each chain's state, parameters and stats
    checkpoint/latent-CHAIN-DRAW.npz    one latent draw, written once
    checkpoint/replacing                the run is to replace the folder's fit, and all that was derived from that

run.npz is replaced last and names the latent draws that count, so the checkpoint is whole at every instant.
"""

import contextlib
import shutil
import tempfile
import time
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting.migrations import FORMAT
from lattraj.fitting.result import FIT_FILE, Fit, load_fit
from lattraj.fitting.result_files import remove_results, write_bytes
from lattraj.fitting.running.chains import Chain
from lattraj.fitting.running.packing import pack, unpack
from lattraj.fitting.running.run import Run, Settings

CHECKPOINT_SECONDS = 5.0
_DAMAGE = (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile, NotImplementedError)


class Output:
    """Holds the folder for one run. Entering finds out whether it can be written and may be used."""

    def __init__(self, folder: Path, *, resume: bool, overwrite: bool) -> None:
        self.folder = folder
        self._resume = resume
        self._overwrite = overwrite
        self._checkpoint = folder / "checkpoint"
        self._run_file = self._checkpoint / "run.npz"
        self._replacing = self._checkpoint / "replacing"
        self._lock = FileLock(self._checkpoint / "lock")
        self._written: set[Path] = set()
        self._due = 0.0
        self._warned = False

    def __enter__(self) -> Self:
        if not self._resume and not self._overwrite:
            if self._run_file.exists():
                raise InputError(
                    f"{self.folder} holds an unfinished run. Go on with --resume, or start again with --overwrite."
                )
            if (self.folder / FIT_FILE).exists():
                raise InputError(f"{self.folder} holds a fit already. Choose another folder, or use --overwrite.")
        self._made_folder = not self.folder.exists()
        try:
            self._checkpoint.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder) as probe:
                probe.write(b"lattraj")
            self._lock.acquire(timeout=1)
        except Timeout as error:
            raise InputError(
                f"Another fit is running in {self.folder}. Wait for it, or choose another folder."
            ) from error
        except OSError as error:
            self._remove_empty_folders()
            raise InputError(
                f"{self.folder} cannot be written: {error.strerror}. Mend this, or choose another folder."
            ) from error
        for partial in [*self.folder.glob(".fit.*.partial.nc"), *self._checkpoint.glob(".*.partial.npz")]:
            partial.unlink()
        return self

    def __exit__(self, *error: object) -> None:
        finished = not self._run_file.exists()
        if finished:
            self._remove_latent(keep=set())
            self._replacing.unlink(missing_ok=True)
        self._lock.release()
        if finished:
            with contextlib.suppress(OSError):
                (self._checkpoint / "lock").unlink(missing_ok=True)
            self._remove_empty_folders()

    def saved_fit(self) -> Fit:
        """Read each time, so that a resumed run does not hold two fits in memory."""
        return load_fit(self.folder / FIT_FILE)

    def earlier_run(self) -> Run | None:
        """The run to resume: an unfinished one, or else the saved fit's."""
        file = self._run_file if self._run_file.exists() else self.folder / FIT_FILE
        if not self._resume or not file.exists():
            return None
        try:
            return self._read() if file == self._run_file else Run.from_tree(self.saved_fit().tree)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{file} cannot be resumed: it is damaged, incomplete or from another version of lattraj or PyMC "
                f"({type(error).__name__}: {error}). Start again with --overwrite."
            ) from error

    def earlier_settings(self) -> Settings | None:
        """Those of the run to resume, however it was fitted."""
        if not self._resume:
            return None
        if self._run_file.exists():
            return run.settings if (run := self.earlier_run()) else None
        return Settings.of(self.saved_fit().tree) if (self.folder / FIT_FILE).exists() else None

    def begin(self, run: Run, fit_bytes: int) -> None:
        """Check that the checkpoint and the fit will both find room, and write the first checkpoint."""
        held = sum(file.stat().st_size for file in self._checkpoint.glob("*.npz"))
        needed = fit_bytes + max(fit_bytes - held, 0)
        free = shutil.disk_usage(self.folder).free
        if free < needed:
            raise InputError(
                f"{self.folder} has {free / 1e6:,.1f} MB free, and the fit with its checkpoint needs about "
                f"{needed / 1e6:,.1f} MB. Free some space, or choose another folder."
            )
        if self._overwrite:
            self._run_file.unlink(missing_ok=True)
        self._mark_replacing()
        self._write(run)

    def checkpoint(self, run: Run, *, force: bool = False) -> bool:
        """Write a checkpoint if one is due, and say whether it was written. Sampling goes on if that fails."""
        if not force and time.monotonic() < self._due:
            return False
        try:
            self._write(run)
        except InputError as error:
            self._due = time.monotonic() + CHECKPOINT_SECONDS
            if not self._warned:
                self._warned = True
                message = (
                    f"{error} The last checkpoint stands. Mend this before sampling ends, so the fit can be saved."
                )
                warnings.warn(message, LattrajWarning, stacklevel=2)
            return False
        return True

    def save(self, run: Run | None, fit: Fit) -> None:
        """Save the fit, and only then drop the checkpoint."""
        try:
            self._mark_replacing()
            if not self._replacing.exists() and self._holds_another(fit):
                write_bytes(self._replacing, b"")
            fit.save(self.folder / FIT_FILE, overwrite=True)
        except InputError as error:
            raise InputError(f"{error} {self._rescue(run, fit) if run else 'Mend this, and fit again.'}") from error
        fit.cache["folder"] = self.folder  # For the commands that mend a finding.
        if self._replacing.exists():
            remove_results(self.folder, keep_trials="backtest" in fit.tree.attrs)
            self._replacing.unlink()
        self._run_file.unlink(missing_ok=True)

    def _holds_another(self, fit: Fit) -> bool:
        """Whether the saved fit has fewer draws, or others. What was derived from it is then out of date."""
        if not (self.folder / FIT_FILE).exists():
            return False
        return not self.saved_fit().posterior.equals(fit.posterior)

    def _mark_replacing(self) -> None:
        """On disk, so that it holds when an interrupted --overwrite is resumed."""
        if self._overwrite and (self.folder / FIT_FILE).exists():
            write_bytes(self._replacing, b"")

    def _remove_empty_folders(self) -> None:
        with contextlib.suppress(OSError):
            self._checkpoint.rmdir()
            if self._made_folder:
                self.folder.rmdir()

    def _rescue(self, run: Run, fit: Fit) -> str:
        if self.checkpoint(run, force=True):
            return "The checkpoint holds every draw: mend this, then run the same fit again with --resume."
        with contextlib.suppress(InputError, OSError):
            elsewhere = Path(tempfile.mkdtemp(prefix="lattraj-"))
            try:
                return f"The fit was saved as {fit.save(elsewhere / FIT_FILE)} instead: move it somewhere safe."
            except InputError:
                elsewhere.rmdir()
        return "Mend this, then run the same fit again with --resume to go on from the last checkpoint."

    def _write(self, run: Run) -> None:
        began = time.monotonic()
        latent = {
            self._latent_file(n, draw): arrays
            for n, chain in enumerate(run.chains)
            for draw, arrays in chain.latent.items()
        }
        for file in latent.keys() - self._written:
            write_bytes(file, pack(latent[file]))
            self._written.add(file)
        chains = [vars(chain) | {"latent": list(chain.latent)} for chain in run.chains]
        content = vars(run) | {"settings": asdict(run.settings), "chains": chains, "format": FORMAT}
        write_bytes(self._run_file, pack(content))
        self._remove_latent(keep=set(latent))
        # On a slow disk, write less often.
        self._due = time.monotonic() + CHECKPOINT_SECONDS * min(max(1.0, 4 * (time.monotonic() - began)), 12.0)

    def _read(self) -> Run:
        content = unpack(self._run_file.read_bytes())
        if (found := content.pop("format")) > FORMAT:
            raise InputError(
                f"{self._run_file} has format {found}, and this lattraj reads formats up to {FORMAT}. "
                "Resume with the version that wrote it, or start again with --overwrite."
            )
        chains = []
        for n, chain in enumerate(content["chains"]):
            files = {draw: self._latent_file(n, draw) for draw in chain.pop("latent")}
            chains.append(Chain(**chain, latent={draw: unpack(file.read_bytes()) for draw, file in files.items()}))
            self._written.update(files.values())
        return Run(**content | {"settings": Settings(**content["settings"]), "chains": chains})

    def _latent_file(self, chain: int, draw: int) -> Path:
        return self._checkpoint / f"latent-{chain:d}-{draw:d}.npz"

    def _remove_latent(self, keep: set[Path]) -> None:
        for file in set(self._checkpoint.glob("latent-*-*.npz")) - keep:
            file.unlink(missing_ok=True)
        self._written &= keep
