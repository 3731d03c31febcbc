"""Commands about a fit that can be pasted into a shell as they stand."""

import os

from lattraj.derived.analysis.validation.holdout import default_cuts
from lattraj.fitting.refit_commands import FitCommands, command_line

_FOLDS = 5
PLACEHOLDERS = {"STUDY": "the study's folder", "DIR": "a folder with the saved fit", "MODEL": "the model's file"}


class Commands(FitCommands):
    """Those that add to a fit's report too."""

    def backtest(self) -> str:
        """Its results go where the next report finds them. Empty where there can be none."""
        study = self.of.study
        if not self.can_forecast or study.is_of_cells:
            return ""
        holdout = ["after"]
        if not default_cuts(study):
            if (revisited := len(set(study.index.interval_plot))) < 2:
                return ""
            holdout = ["plots", "--folds", str(revisited)] if revisited < _FOLDS else ["plots"]
        options = *self._study_options(), *self._model_options, "--holdout", *holdout
        return command_line("validate", self._study, "--out", os.path.join(self._folder, "backtest"), *options)

    def report(self, *flags: str) -> str:
        if not flags:
            return self.run("report")
        return command_line("report", self._folder, *flags, *(["--model", self._model] if self._model else []))

    def run(self, command: str) -> str:
        has_own_terms = any(term.is_own for term in self.of.terms)
        return command_line(command, self._folder, *(["--model", self._model or "MODEL"] if has_own_terms else []))

    @property
    def can_forecast(self) -> bool:
        own = [term for term in self.of.terms if term.is_own and term.part != "start"]
        carried = all(term.reads is not None and not term.obstacle for term in own)
        return carried and not self.of.limitation and len(self.of.study.index.interval_plot) > 0

    @property
    def placeholders(self) -> dict[str, str]:
        used = self._study, self._folder, self._model
        return {word: meaning for word, meaning in PLACEHOLDERS.items() if word in used}
