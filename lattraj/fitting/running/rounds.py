"""The sampling loop: hand stretches of the chains to workers, and add rounds until the chains have mixed."""

import time
from dataclasses import dataclass, replace

from lattraj.fitting.cautions import chains_on_their_way
from lattraj.fitting.convergence import Convergence, diagnose
from lattraj.fitting.length import expected_draws, kept_draws, next_draws, next_thinning
from lattraj.fitting.parallel import Workers
from lattraj.fitting.running.chains import Chain, Stretch
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.progress import Display, duration
from lattraj.fitting.running.run import Run
from lattraj.model.graph.record import Recorder
from lattraj.sampler.step import PolyaGammaState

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
        goal = self.run.draws
        while True:
            while run.behind(run.draws):
                self._reach(min(next_thinning(run.most_draws), run.draws), goal)
            if run.until_converged and self._warm_up_again():
                continue
            convergence = diagnose(run.posterior(self.recorder), run.sample_stats())
            draws = next_draws(convergence) if run.until_converged else run.draws
            if draws == run.draws:
                return convergence
            expected = expected_draws(convergence)
            goal = max(draws, expected or 0)
            seconds = self.display.seconds_for((goal - run.draws) * len(run.chains))
            outlook = "It may not converge." if expected is None else f"Convergence is expected near {goal:,}"
            if expected is not None:
                outlook += "." if seconds is None else f", in about {duration(seconds)}."
            self.display.say(
                f"After {run.draws:,} draws a chain: R-hat {convergence.max_rhat:.3f}, ESS {convergence.min_ess:,.0f}. "
                f"Going on to {draws:,}. {outlook}"
            )
            run.draws = draws

    def _warm_up_again(self) -> bool:
        """Drop the draws of any chain that was still on its way, and let it warm up from where it is, once.

        A chain that stalls on its way looks settled by itself, and what it learnt there slows it ever after.
        """
        run = self.run
        again = False
        for n in chains_on_their_way(run.posterior(self.recorder)):
            chain = run.chains[n]
            if isinstance(chain.state, PolyaGammaState) and chain.state.steps_taken == chain.steps:
                # A step that has lost its tuning tunes again. Its steps_taken counts on, so this happens once.
                run.chains[n] = Chain(run.settings.tune, chain.point, replace(chain.state, proposals={}, moves={}))
                self.display.say(f"Chain {n} was still on its way after warm-up. It warms up again from where it is.")
                again = True
        if again and self.output:
            self.output.checkpoint(run, force=True)  # Before new latent draws take the names of the dropped ones.
        return again

    def _advice(self) -> str:
        """For one who cannot wait."""
        faster = "--sampler laplace" if self.run.settings.model == "chain" else "--model chain"
        stopping = " You can stop this one with Ctrl-C, and go on later with --resume." if self.output else ""
        return f"The model chain, by Laplace's method, fits most studies in seconds: {faster}.{stopping}"

    def _reach(self, draws: int, goal: int) -> None:
        """Take every chain to `draws` draws, on the way to about `goal`."""
        run = self.run
        workers = self.workers
        tune = self.run.settings.tune
        kept = kept_draws(draws, self.latent_quota)
        run.chains = [chain.thinned(kept) for chain in run.chains]
        running: set[int] = set()
        began = time.monotonic() - run.seconds
        while True:
            steps = [chain.steps for chain in run.chains]
            phase = "Warming up" if min(steps) < tune else "Sampling"
            total = len(steps) * (tune + goal)
            self.display.advance(phase, sum(steps), total, or_more=run.until_converged and goal == run.draws)
            self.display.warn_if_long(total - sum(steps), self._advice())
            if not (behind := run.behind(draws)):
                return
            for n in behind:
                if n not in running and workers.has_room:
                    workers.submit(n, Stretch(run.chains[n].end(), draws, kept, STRETCH_SECONDS))
                    running.add(n)
            if self.output:
                self.output.checkpoint(run)
            n, stretch = workers.next_result()
            run.chains[n] = run.chains[n].joined(stretch)
            running.remove(n)
            run.seconds = time.monotonic() - began
