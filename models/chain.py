"""A chain of competing risks, fitted in seconds: the first model to try.

From its present state, a site stays or moves to another, and each move has its own log odds against staying. No result
depends on the order of the states. An effect acts on the pace of all change, on the pull of each state and on each
transition's own odds. A part that the study does not need has its scale shrink away, and a term for which the study has
no data is left out.
"""

import numpy as np
import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    def learnt(median: float, spread: float = 0.7) -> pm.Distribution:
        return pm.LogNormal.dist(np.log(median * prior_width), spread)

    with pm.Model(coords=study.coords) as model:
        risks = lt.Risks(study)
        wide = 2 * prior_width

        # The state in which a site is first seen, and so that of a new place
        eta = risks.first("first", "1", wide)
        eta += risks.first("first_covariates", risks.covariates, learnt(0.5))
        eta += risks.smooth("first_curves", learnt(0.1), parts=["first"])
        if study.has_subplots:
            eta += risks.first("first_plot", "1", learnt(1), by="plot")

        # Where change is rare, the odds of a move grow in proportion to the gap
        eta += risks.term("leaving", "1", {"pace": wide, "pull": wide / 2, "own": wide}, mean=-3)
        eta += risks.term("gap", "0 + log(gap)", {"pace": wide / 4, "own": wide / 6}, mean=1)

        # The three formulas, and curves in their numeric covariates
        eta += risks.term("covariates", risks.covariates, learnt(0.3))
        eta += risks.term("drivers", risks.drivers, learnt(0.3))
        eta += risks.term("visit", risks.visit, learnt(0.3))
        eta += risks.groups(learnt(0.3))
        eta += risks.smooth("curves", learnt(0.05))

        # A trend across the region, and hot spots within it. One patch of change gives many observations, so a plot
        # counts once towards the field's scale: the prior variance of its log is 1 / pairs_a_plot.
        eta += risks.term("position", risks.position, learnt(0.2))
        eta += risks.field("field", learnt(0.1, spread=risks.pairs_a_plot**-0.5))

        # A site returns to the states that it has had, and takes on those around it
        eta += risks.shares("recent", "history(1)", learnt(2))
        eta += risks.shares("history", "sqrt(history(8))", learnt(2))
        eta += risks.shares("neighbours", "sqrt(neighbours)", learnt(2))
        eta += risks.shares("surroundings", "sqrt(surroundings)", learnt(2))
        eta += risks.context("context", learnt(1))

        # Good and bad years, slow change in the pace, and plots that differ for good. A plot's pull is held
        # small: learnt, it takes one patch of change for a lasting tendency, which forecasts would compound.
        if len(set(study.index.interval_end)) > 1:
            eta += risks.term("survey", "1", learnt(0.4), by="year")
            eta += risks.walk("era", learnt(0.25), years=20)
        else:  # One period cannot tell how years differ, and a scale with a long tail would inflate the change to come.
            eta += risks.term("survey", "1", 0.2 * prior_width, by="year")
        if study.index.site_visits.max() > 2:  # One interval cannot show what lasts.
            eta += risks.term("plots", "1", {"pace": learnt(0.5), "pull": 0.3 * prior_width}, by="plot")

        lt.observe(study, eta, link=lt.CompetingRisks())
    return model
