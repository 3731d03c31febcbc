"""A paragraph of methods for a paper, written from the fit, and its references."""

from importlib.metadata import version

import numpy as np

from lattraj.derived.analysis.validation.backtest import Backtest
from lattraj.fitting import Fit
from lattraj.fitting.convergence import Approximation, Convergence
from lattraj.model.term import Term
from lattraj.report.formula_names import formula_in_words
from lattraj.study.messages import count

SAMPLERS = {
    "pg": "sampled with the Pólya-Gamma step",
    "gibbs": "sampled with plain Gibbs",
    "nuts": "sampled with NUTS",
    "pg+nuts": "sampled with Pólya-Gamma and NUTS",
    "laplace": "fitted by Laplace's method",
    "prior": "drawn from its prior",
}
_REFERENCES = {
    "Abril-Pla et al. 2023": "Abril-Pla, O. et al. (2023). PyMC: a modern, and comprehensive probabilistic programming "
    "framework in Python. PeerJ Computer Science 9: e1516.",
    "Fay and Kim 2017": "Fay, M. P. and Kim, S. (2017). Confidence intervals for directly standardized rates using "
    "mid-p gamma intervals. Biometrical Journal 59: 377-387.",
    "Hoffman and Gelman 2014": "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler. Journal of Machine "
    "Learning Research 15: 1593-1623.",
    "Jackson et al. 2003": "Jackson, C. H., Sharples, L. D., Thompson, S. G., Duffy, S. W. and Couto, E. (2003). "
    "Multistate Markov models for disease progression with classification error. The Statistician 52: 193-209.",
    "Linderman et al. 2015": "Linderman, S. W., Johnson, M. J. and Adams, R. P. (2015). Dependent multinomial models "
    "made easy. Advances in Neural Information Processing Systems 28.",
    "Lu et al. 2022": "Lu, X., Hooten, M. B., Raiho, A. M., Swanson, D. K., Roland, C. A. and Stehn, S. E. (2022). "
    "Latent trajectory models for spatio-temporal dynamics in Alaskan ecosystems. arXiv:2208.07398.",
    "Polson et al. 2013": "Polson, N. G., Scott, J. G. and Windle, J. (2013). Bayesian inference for logistic models "
    "using Pólya-Gamma latent variables. Journal of the American Statistical Association 108: 1339-1349.",
    "Prentice and Pyke 1979": "Prentice, R. L. and Pyke, R. (1979). Logistic disease incidence models and case-control "
    "studies. Biometrika 66: 403-411.",
    "Rue et al. 2009": "Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian "
    "models by using integrated nested Laplace approximations. Journal of the Royal Statistical Society B 71: 319-392.",
    "Savitsky and Toth 2016": "Savitsky, T. D. and Toth, D. (2016). Bayesian estimation under informative sampling. "
    "Electronic Journal of Statistics 10: 1677-1708.",
    "Vehtari et al. 2021": "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
    "Rank-normalization, folding, and localization. Bayesian Analysis 16: 667-718.",
}
_KINDS = {
    "site": "independent site effects",
    "spatial": "spatially correlated plot effects",
    "local": "independent plot effects",
    "icar": "intrinsic conditional autoregressive subplot effects",
    "field": "a spatial field with an exponential correlation",
    "context": "the shares, recent gains and distances of the states around each cell",
    "walk": "an Ornstein-Uhlenbeck process over the years",
}
_OPENINGS = {"shares": "the shares of states in ", "smooth": "smooth curves in "}


def methods(fit: Fit, backtest: Backtest | None = None) -> list[str]:
    """The paragraph, and then each work that it cites."""
    recorded = fit.posterior.attrs
    tested = [backtest.summary] if backtest else []
    priors = recorded.get("priors", "those of the model's file")
    software = recorded.get("versions") or f"lattraj {fit.tree.attrs.get('lattraj_version', version('lattraj'))}"
    closing = f"The model was declared in PyMC (Abril-Pla et al. 2023). The software was {software}."
    words = " ".join([*_data(fit), *_model(fit), f"The priors were {priors}.", _fitting(fit), *tested, closing])
    return [words, *(reference for key, reference in _REFERENCES.items() if key in words)]


def _data(fit: Fit) -> list[str]:
    study = fit.study
    index = fit.study.index
    sites = count(index.n_plots, "plot")
    if study.has_subplots:
        sites = f"{count(len(index.site_plot), 'subplot')} in {sites}"
    years = np.median(index.interval_years) if len(index.interval_years) else 0
    unit = "years" if years > 1 else "year"
    gap = f", at a median interval of {years:g} {unit}" if years else ""
    kind = "simulated classifications" if fit.tree.attrs.get("simulated") else "classifications"
    words = [
        f"We analysed {int((study.cell_state >= 0).sum()):,} {kind} "
        f"of {sites} into {len(study.states)} states ({', '.join(study.states)}), made from "
        f"{index.visit_year.min()} to {index.visit_year.max()}{gap}."
    ]
    if study.is_of_cells:
        words.append(
            "Each plot was one cell of the maps over one interval. Cells that changed were sampled more densely, which "
            "offsets allowed for (Prentice and Pyke 1979), and the log likelihood was divided by a design effect of "
            f"{study.cut.get('design_effect', 1):.1f}."
        )
    if study.counted is not None and not fit.has_errors:
        words.append(f"Past areas were counted on the whole maps, of {study.counted.total:,.0f} ha.")
    elif (sampling := study.sampling).area:
        design = "a random sample"
        if sampling.strata:
            design = f"a stratified random sample ({study.plots[sampling.strata].nunique():,} strata)"
        words.append(
            f"The plots were taken as {design} of {sampling.total:,.0f} ha. Past areas were estimated by that design, "
            "with multiple imputation of unobserved states and mid-p intervals (after Fay and Kim 2017)."
        )
    if study.missing_covariates == "drop":
        words.append("Plots that lacked a covariate were left out.")
    elif study.missing_covariates:
        words.append("Missing covariates were given their median or their commonest class.")
    if study.impossible:
        words.append(f"We ruled out changes from {', '.join(f'{a} to {b}' for a, b in study.impossible)}.")
    return words


def _model(fit: Fit) -> list[str]:
    name = str(fit.tree.attrs.get("model", "")).partition(", ")[0]
    terms = fit.terms
    if fit.limitation:
        return ["We fitted a model with a likelihood of our own."]
    if name == "default":
        kind = "the latent trajectory model of Lu et al. 2022"
    elif any(term.kind == "spatial" and term.part == "change" and not term.reverts for term in terms):
        kind = "a latent trajectory model, modified from that of Lu et al. 2022"
    elif fit.link.reads_previous:
        kind = "a Bayesian multinomial model of transitions"
    else:
        kind = "a Bayesian multinomial model"
    words = [f"We fitted {kind} ({name or 'unnamed'}), with {fit.link.description}."]
    parts = {"start": "The initial state had", "change": "The yearly change had", "visit": "Each visit had"}
    parts |= {"visit": "The transitions had"} if fit.link.reads_previous else {}
    for part, opening in parts.items():
        if own := [_term(term) for term in terms if term.shown_part == part]:
            words.append(f"{opening} these terms: {'; '.join(own)}.")
    if fit.is_weighted and not fit.study.is_of_cells:
        words.append(
            "Each site's log likelihood was weighted by its area, with the weights scaled to their effective sample "
            "size (after Savitsky and Toth 2016)."
        )
    if fit.has_errors:
        counts = fit.study.accuracy
        assessed = "" if counts is None else f" and an accuracy assessment of {counts.to_numpy().sum():,} samples"
        words.append(
            "The chain was of true states, which were summed out by the forward algorithm. Labels were independent "
            f"given those, with a matrix of errors (Jackson et al. 2003) learnt from their sequences{assessed}."
        )
    return words + [f"A further term was {term.name}." for term in terms if term.part == "eta"]


def _term(term: Term) -> str:
    formula = formula_in_words(term.formula or "")
    what = _KINDS.get(term.kind) or _OPENINGS.get(term.kind, "") + formula
    if term.group:
        what += f" for each {term.group}"
    if term.reverts and term.kind != "walk":
        what += ", reverting to zero"
    if term.dropped:
        what += ", without effects of each transition's own"
    return f"{what} (named {term.name})" if what else term.name


def _fitting(fit: Fit) -> str:
    found = fit.convergence
    attrs = fit.tree.attrs
    seed = f", seed {attrs['seed']}" if "seed" in attrs else ""
    if isinstance(found, Approximation):
        n_scales = fit.posterior.attrs.get("points_of_scales")
        shared = f" from {n_scales:,} points of the scales' marginal posterior" if n_scales else ""
        rare = ", leaving out transitions that were seldom seen" if found.seldom else ""
        return (
            "The posterior was approximated by Laplace's method, with the Gaussian terms integrated out given the "
            f"scales (Rue et al. 2009; {fit.posterior.sizes['draw']:,} draws{shared}{seed}). The approximation "
            f"{'passed' if found.reliable else 'failed'} its check: the largest skew of the posterior was "
            f"{found.largest_skew:.2f}{rare}."
        )
    if not isinstance(found, Convergence):
        return "The draws are from the prior."
    how = {"pg": "Pólya-Gamma Gibbs sampling (Polson et al. 2013)", "nuts": "NUTS (Hoffman and Gelman 2014)"}
    ways = [how.get(way.replace("gibbs", "pg"), "PyMC") for way in str(attrs.get("sampler", "")).split("+")]
    if np.isnan(found.max_rhat + found.min_ess):
        return f"We drew {count(found.chains, 'chain')} of {found.draws:,} draws, which allow no diagnostics."
    warm_up = f" after {attrs['tune']:,} of warm-up" if "tune" in attrs else ""
    divergences = f", with {count(found.divergences, 'divergence')}" if found.divergences else ""
    return (
        f"We drew {count(found.chains, 'chain')} of {found.draws:,} draws{warm_up} by {' and '.join(ways)}{seed}. They "
        f"{'converged' if found.converged else 'did not converge'}: the largest R-hat was {found.max_rhat:.3f} and the "
        f"smallest effective sample size {found.min_ess:,.0f} (Vehtari et al. 2021){divergences}."
    )
