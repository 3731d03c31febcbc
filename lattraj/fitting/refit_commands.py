"""Commands that fit a study again, and can be pasted into a shell as they stand."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

from lattraj.fitting.result import Fit
from lattraj.model.model_files import model_names


@dataclass(frozen=True)
class FitCommands:
    """``folder`` holds the saved fit. What is not known, as for a fit made in Python, is STUDY, DIR or MODEL."""

    of: Fit
    folder: Path | None = None

    def fit(self, model: str) -> str:
        """The same study with another model, in a folder beside this one."""
        options = *self._study_options(), "--model", model
        return command_line("fit", self._study, "--out", f"{self._folder}-{model}", *options)

    def mended(self, ending: str, **changed: str) -> str:
        """With other values of some options. A model that can neither weigh plots nor remember gives way to chain."""
        model = self._model_options if self.of.link.reads_previous else ["--model", "chain"]
        options = *self._study_options(**changed), *model
        return command_line("fit", self._study, "--out", f"{self._folder}-{ending}", *options)

    def exact(self) -> str:
        options = *self._study_options(), *self._model_options, "--sampler", "nuts"
        return command_line("fit", self._study, "--out", f"{self._folder}-nuts", *options)

    def lengthen(self, draws: int) -> str:
        options = self._study_options() + self._model_options
        return command_line("fit", self._study, "--out", self._folder, *options, "--resume", "--draws", str(draws))

    @property
    def _study(self) -> str:
        return str(self.of.tree.attrs.get("study_folder", "STUDY"))

    @property
    def _folder(self) -> str:
        return "DIR" if self.folder is None else os.path.abspath(self.folder)

    @property
    def _model(self) -> str | None:
        attrs = self.of.tree.attrs
        name = str(attrs.get("model", "default")).partition(", ")[0]
        return attrs.get("model_file") or (None if name == "default" else name if name in model_names() else "MODEL")

    @property
    def _model_options(self) -> list[str]:
        if self._model:
            options = ["--model", self._model]
            if file := self.of.tree.attrs.get("accuracy_file"):
                options += ["--accuracy", file]
            if self.of.study.accuracy_year is not None:
                options += ["--accuracy-year", str(self.of.study.accuracy_year)]
            return options
        method = str(self.of.tree.attrs.get("model", "")).partition("default, ")[2]
        return ["--plot-effect", method] if method else []

    def _study_options(self, **changed: str) -> list[str]:
        study = self.of.study
        # The formulas are given even where they are the default, since study.toml may have others.
        values = {
            "initial": study.formulas[0],
            "drift": study.formulas[1],
            "visit": study.visit_formula,
            "area": study.area,
            "strata": study.strata,
            "missing-covariates": study.missing_covariates,
            "same-year": study.same_year,
        }
        options = []
        for name, value in (values | changed).items():
            if value:
                options += [f"--{name}", value]
        for before, after in study.impossible:
            options += ["--impossible", f"{before}={after}"]
        if study.nearest_year:
            options.append("--nearest-year")
        return options


def command_line(*words: str) -> str:
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["lattraj", *words])
