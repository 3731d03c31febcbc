"""What a modeller is told of a model that the quick samplers cannot take."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import lattraj as lt
from lattraj.model.graph.structure import read_structure
from tests.chain.support import courses, study_of
from tests.terms.support import chain


def longhand(study, trajectory=False):
    index = study.index
    with pm.Model(coords=study.coords) as model:
        start = pm.Normal("alpha", shape=(2, 1)) @ study.initial.matrix.T + pm.Normal("zeta", dims=("stick", "site"))
        xi = pm.MvNormal("xi", 0, np.eye(len(index.interval_plot)), dims=("stick", "interval"))
        units = [pm.ICAR(f"epsilon_{n}", 1 - np.eye(2, dtype=int)) for n in range(len(index.interval_plot))]
        change = xi[:, index.step_interval] + pt.concatenate(units)
        by_hand = start[:, index.cell_site] + pt.cumsum(change, axis=1)[:, index.cell_site]
        lt.observe(study, lt.trajectory(study, start, change) if trajectory else pt.tanh(by_hand))
    return model


def first_warning(monkeypatch, study, **options):
    """Of a fit, which stops before it samples."""

    def stop(*arguments, **more):
        raise KeyError

    monkeypatch.setattr("lattraj.sampler.choice.instantiate_steppers", stop)
    with warnings.catch_warnings(record=True, action="always") as said, pytest.raises(KeyError):
        lt.fit(study, progressbar=False, **options)
    return str(said[0].message)


@pytest.mark.parametrize("sampler", ["auto", "pg"])
def test_the_longhand_model_is_told_which_component_replaces_which_term(study, monkeypatch, sampler):
    said = first_warning(monkeypatch, study, model=longhand(study), sampler=sampler)
    assert "NUTS samples this model" in said and "pt.cumsum with lt.trajectory(" in said
    assert "xi (pm.MvNormal) with lt.plot_effect(" in said
    assert "epsilon_0 to epsilon_59 (pm.ICAR) with lt.subplot_effect(" in said
    assert len(said) < 450


def test_terms_have_short_names_and_the_advice_follows_what_is_left(study, monkeypatch):
    model = longhand(study, trajectory=True)
    assert [each.term.name for each in read_structure(model).addends] == ["alpha", "zeta", "xi", "epsilon_0"]
    said = first_warning(monkeypatch, study, model=model)
    assert "beside the Pólya-Gamma step" in said and "lt.plot_effect" in said and "cumsum" not in said


def test_laplaces_method_names_the_potential_that_stops_it(study, monkeypatch):
    def more(study, risks):
        pm.Potential("soft", -(pm.modelcontext(None)["leaving"][0, 0, 1] ** 2))
        return 0

    said = first_warning(monkeypatch, study, model=chain(more), sampler="laplace")
    assert "Laplace's method steps aside" in said and "the potential 'soft' reads leaving_parts" in said


@pytest.mark.parametrize("part", ["start", "visit"])
def test_a_component_of_the_sticks_says_what_a_chain_has_instead(study, part):
    with pytest.raises(lt.InputError, match="plot_effect.*A chain has risks.field"):
        chain(lambda study, _: lt.plot_effect("xi", study, 0.3, 20.0, part=part))(study)


@pytest.mark.parametrize("sd", [0.5, {"pace": 0.5}, {"pace": 0.5, "first": 1}])
def test_a_group_has_one_effect_on_the_first_states_and_one_on_the_transitions(study, sd):
    model = chain(lambda _, risks: risks.groups(sd))(study.with_formulas(initial="1 + (1 | region)"))
    parts = [each.term.risk_parts for each in read_structure(model).addends if each.term.group]
    assert parts == ["first", "pace" if isinstance(sd, dict) else "pace pull own"]


@pytest.mark.filterwarnings("ignore:Not converged")
def test_the_markov_chain_is_sampled_without_coordinates():
    study = study_of(courses(30, 3, np.random.default_rng(0)))
    fit = lt.fit(study, model="markov", draws=3, tune=3, chains=1, cores=1, progressbar=False)
    assert fit.tree.attrs["sampler"] == "pg" and not study.has_coordinates
