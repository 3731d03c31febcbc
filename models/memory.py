"""A Markov chain that also remembers a site's earlier states and those around it, and responds to covariates.

The chance of each transition depends on the gap, the site's history, its neighbours, its position, the terms of the
initial formula, and those of the drift formula summed over the gap. Each of these groups has a learnt scale, so one
that the study does not need shrinks away. Surveys have good and bad years, long series have eras, and plots have spells
of their own. First visits have no past, and so have their own coefficients.
"""

import numpy as np
import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    def log(median: float) -> float:
        return np.log(median * prior_width)

    wide = 3 * prior_width
    visits = study.index.site_visits.max()

    # Prior means at which all first states are equally likely, and at which a site stays with a chance of 0.7
    even = lt.StickBreaking.even_means(len(study.states), wide)
    staying = lt.StickBreaking.even_means(len(study.states), wide, 0.7)
    with pm.Model(coords=study.coords) as model:
        markov = lt.Markov(study)

        # The chain. A priori the odds of leaving a state grow in proportion to the gap
        eta = markov.term("first", "first", even, wide)
        eta += markov.term("transition", "previous", staying, wide)
        eta += markov.term("gap", "previous:log(gap)", -markov.stay, 1.5 * prior_width)

        # Each of these has its own sd, from this prior
        eta += markov.shrunk(
            pm.LogNormal.dist(log(0.5), 1),
            first_covariates=f"first:{markov.covariates}",
            recent="previous:history(1)",
            history="previous:sqrt(history(8))",
            covariates=f"previous:{markov.covariates}",
            drivers=f"previous:{markov.drivers}",
            position=f"previous:{markov.position}",
            around=f"previous:{markov.around}",
            era=f"I(1 - first):{markov.era}",
        )

        # Plots that start alike, and good and bad years unless the visit formula has them
        if study.has_subplots:
            sigma = pm.LogNormal("sigma_first_plot", log(1), 1)
            eta += lt.group_effect("first_plot", study, "plot", sigma, part="visit", formula="0 + first")
        if visits > 1 and not (study.visit and ("1", "year") in study.visit.groups):
            sigma = pm.LogNormal("sigma_survey", log(0.3), 0.7)
            eta += lt.survey_effect("survey", study, sigma, formula="0 + I(1 - first)")

        # Each plot's spells. Two visits cannot tell how long one lasts, and noise that built up would inflate forecasts
        start = lt.formula_terms(study, "start", prior_width)
        change = lt.formula_terms(study, "change", prior_width)
        if visits > 1:
            if visits > 2:
                usual_rate = 0.5 / markov.usual_gap
                rate = pm.LogNormal("rate_nu", np.log(usual_rate), 1)
            else:
                rate = usual_rate = 3 / markov.usual_gap
            sigma_nu = pm.LogNormal("sigma_nu", log(np.sqrt(usual_rate / 2)), 1)
            change += lt.local_effect("nu", study, sigma_nu, rate=rate)

        eta = lt.trajectory(study, start, change) + eta + lt.formula_terms(study, "visit", prior_width)
        lt.observe(study, eta)
    return model
