"""What earlier releases saved, brought up to date. Every difference between the formats is here.

====== ================================================================================================================
format differs from the one before in
====== ================================================================================================================
1      (release 0.1.0)
2      A term has ``group``, ``reverts`` and ``tiled``. The study has further optional settings. A fit has
       the groups ``moves``, ``observed_data``, ``posterior_predictive``, ``prior`` and ``log_prior``,
       which nothing requires. The step has other moves, so its tuning is new.
3      The attribute ``link`` names the link, which is stick-breaking where it is absent. The draws need not come from
       chains, and ``latent`` need not hold eta. Terms have further kinds.
4      The study may have a sampling design and the year of its assessment. ``latent`` has the attribute ``weighted``
       if the likelihood was. An own term says what it ``reads``, and has any ``obstacle``. The draws
       may be laid out for ArviZ: see `lattraj.fitting.arviz_layout`.
====== ================================================================================================================

Fits and checkpoints share the number. A fit's ``resume`` group carries its own, because opening a fit and saving it
again does not touch the chains' states. The step itself tunes a chain anew if it was saved with other moves.
"""

from dataclasses import replace
from functools import partial

from lattraj.fitting.draws import Draws
from lattraj.model.term import Term

FORMAT = 4


def migrate_term(fit: Draws, term: Term) -> Term:
    """A fit of format 1 does not record whether a field was tiled, but its model's name or fingerprint may tell."""
    if term.kernel is None or term.tiled is not None:
        return term
    from lattraj.fitting.identity import is_model_of
    from lattraj.model import build_model, model_names

    name = str(fit.tree.attrs.get("model", ""))
    index = fit.study.index
    tiled = index.n_plots > 600 or (term.part == "change" and len(index.interval_plot) > 8000)
    if name in ("default, tiled", "default, exact"):
        tiled = name.endswith("tiled")
    elif not tiled and name not in model_names():
        tiled = is_model_of(fit, partial(build_model, plot_method="tiled"))
    return replace(term, tiled=tiled)
