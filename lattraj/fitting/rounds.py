"""The sampling loop: hand stretches of the chains to workers, and add rounds until the chains have mixed."""

import time
from dataclasses import dataclass

from lattraj.fitting.chains import Stretch
from lattraj.fitting.checkpoint import Output
from lattraj.fitting.convergence import Convergence, diagnose
from lattraj.fitting.parallel import Workers
from lattraj.fitting.progress import Display
from lattraj.fitting.run import Run
from lattraj.fitting.schedule import kept_draws, next_draws
from lattraj.model.record import Recorder

STRETCH_SECONDS = 1.0
"""How long a worker keeps a chain. It bounds the work that a killed worker wastes, and how long a core stands idle."""


@dataclass
class Rounds:
    run: Run
    workers: Workers
    recorder: Recorder
    latent_quota: int
    output: Output | None
    display: Display

    def sample(self) -> Convergence:
        run = self.run
        while True:
            self._finish_round()
            convergence = diagnose(run.posterior(self.recorder), run.sample_stats())
            draws = next_draws(convergence) if run.until_converged else run.draws
            if draws == run.draws:
                return convergence
            self.display.say(
                f"After {run.draws:,} draws a chain: R-hat {convergence.max_rhat:.3f}, ESS {convergence.min_ess:,.0f}. "
                f"Going on to {draws:,}."
            )
            run.draws = draws

    def _finish_round(self) -> None:
        run, workers, tune = self.run, self.workers, self.run.settings.tune
        kept = kept_draws(run.draws, self.latent_quota)
        run.chains = [chain.thinned(kept) for chain in run.chains]
        running: set[int] = set()
        began = time.monotonic() - run.seconds
        while behind := run.behind():
            steps = [chain.steps for chain in run.chains]
            phase = "Warming up" if min(steps) < tune else "Sampling"
            self.display.advance(phase, sum(steps), len(steps) * (tune + run.draws))
            for n in behind:
                if n not in running and workers.has_room:
                    workers.submit(n, Stretch(run.chains[n].end(), run.draws, kept, STRETCH_SECONDS))
                    running.add(n)
            if self.output:
                self.output.checkpoint(run)
            n, stretch = workers.next_result()
            run.chains[n] = run.chains[n].joined(stretch)
            running.remove(n)
            run.seconds = time.monotonic() - began
