"""A model's variables, as independent Gaussian values of mean zero and the hyperparameters that scale them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse

from lattraj.errors import UnsupportedModelError
from lattraj.laplace.jacobian import operands, pullback
from lattraj.model.graph.structure import Structure, other_densities
from lattraj.model.label_errors import ASSESSMENT
from lattraj.model.normal import Array
from lattraj.model.symbolic.evaluation import Values, evaluate
from lattraj.model.symbolic.queries import addends, evaluator, interpret, parents, remembering
from lattraj.model.symbolic.transforms import Standardise

_MOST_HYPERPARAMETERS = 200
_STEP = 1e-4
_LEAST_CURVATURE = 0.05


class _Form(NamedTuple):
    """A Gaussian variable as a function ``of`` independent values with mean zero and this sd."""

    sd: Variable
    of: Callable[[Variable], Variable]


class _Tangent:
    """A function's value and Jacobian, by differences. The last Jacobian is kept while it still predicts the value."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._last: tuple[Array, Array, sparse.csc_array] | None = None

    def __call__(self, at: Array) -> tuple[Array, sparse.csc_array]:
        value = self._function(at)
        if self._last:
            point, earlier, jacobian = self._last
            if np.allclose(value, earlier + jacobian @ (at - point), rtol=0, atol=1e-7):
                return value, jacobian
        columns = [sparse.csc_array((self._function(at + step) - value)[:, None]) for step in _STEP * np.eye(len(at))]
        self._last = at, value, sparse.hstack(columns, format="csc") / _STEP
        return value, self._last[2]


class Gaussians:
    """The model in terms of x, the Gaussian values, and theta, its other variables as PyMC transforms them.

    Given theta, x ~ N(0, diag(sd²)). Where a term multiplies Gaussians by a scale, as a non-centred one does, x is the
    product, so that eta is a function of x alone.

    Attributes
    ----------
    eta
        As a function of the `inputs` and of the hyperparameters.
    inputs
        For each Gaussian variable, the variable that holds its part of x.
    """

    def __init__(self, model: pm.Model, structure: Structure) -> None:
        forms = {rv: form for rv in model.free_RVs if (form := _independent(model, rv))}
        handled = ASSESSMENT if structure.errors else ()
        densities = {density: read for density, read in other_densities(model).items() if density.name not in handled}
        self._taken = _taken_by_other_densities(model, forms, densities)
        forms = {rv: form for rv, form in forms.items() if rv not in self._taken}
        self._hyper = hyper = [rv for rv in model.free_RVs if rv not in forms]
        start = {rv: structure.point[model.rvs_to_values[rv].name] for rv in model.free_RVs}
        self._start = {model.rvs_to_values[rv].name: start[rv] for rv in hyper}
        self.theta = np.concatenate([np.zeros(0), *map(np.ravel, self._start.values())])
        self.names = [rv.name for rv in hyper for _ in range(start[rv].size)]
        """Of the variable of each of theta."""
        if discrete := [rv.name for rv in hyper if rv.dtype.startswith(("int", "uint", "bool"))]:
            raise UnsupportedModelError(f"{', '.join(discrete)} is discrete")
        if len(self.theta) > _MOST_HYPERPARAMETERS or not forms:
            largest = max(hyper, key=lambda rv: start[rv].size)
            reason = f"{largest.name} has no Gaussian prior that can be integrated out"
            raise UnsupportedModelError(self._taken.get(largest, reason))

        self._free = {rv: rv.type(name=rv.name) for rv in hyper}
        self.inputs = {rv: model.rvs_to_values[rv].type(name=rv.name) for rv in forms}
        self._variables: dict[Variable, Variable] = dict(self._free)
        for rv, form in forms.items():
            self._variables[rv] = rv.type.filter_variable(clone_replace(form.of(self.inputs[rv]), self._variables))
        self.eta = clone_replace(structure.eta, self._variables)
        self.shapes = [start[rv].shape for rv in forms]
        self.bounds = np.cumsum([0, *(start[rv].size for rv in forms)])

        self._scales = evaluator(model, [*hyper, *(form.sd for form in forms.values())])
        self._untransformed = evaluator(model, hyper)
        log_priors = model.logp([*hyper, *densities], sum=False) if hyper else []
        log_prior = pt.add(pt.zeros(()), *map(pt.sum, log_priors))
        slopes = pt.grad(log_prior, [model.rvs_to_values[rv] for rv in hyper], disconnected_inputs="ignore")
        self._log_priors = [remembering(model, each) for each in log_priors]
        self._prior = interpret(model, slopes)

        scaled = [term for term in addends(self.eta) if self._read(term)]
        self._scaled = pt.add(*scaled) if scaled else None
        self._in_eta = [rv for rv in hyper if scaled and self._free[rv] in self._read(self._scaled)]
        self._slopes = lru_cache(2)(self._slopes_at)
        self._sd_slopes = _Tangent(lambda theta: np.log(self.sd(theta)))
        self._prior_slopes = _Tangent(self._prior_gradient)
        self._reference = self._hyper_values(self.theta)

    def why_not_linear(self) -> str:
        """The likely reason, if eta turns out not to be linear in x alone."""
        if taken := [self._taken[rv] for rv in self._in_eta if rv in self._taken]:
            return "; ".join(taken)
        if self._in_eta:
            return f"{', '.join(rv.name for rv in self._in_eta)} does more in eta than scale a Gaussian"
        return "eta is not linear in its Gaussian variables"

    def sd(self, theta: Array) -> Array:
        hyper, declared = self._declared(theta)
        return np.maximum(np.abs(declared * self._multipliers(hyper)), 1e-10)

    def signs(self, theta: Array) -> Any:
        """Of the scales by which the terms multiply the Gaussians."""
        return np.sign(self._multipliers(self._hyper_values(theta)))

    def sd_slopes(self, theta: Array) -> sparse.csc_array:
        """(x, theta): the derivatives of log sd."""
        return self._sd_slopes(theta)[1]

    def log_prior(self, theta: Array) -> float:
        point = self._point(theta)
        return float(sum(np.sum(density(point)) for density in self._log_priors))

    def prior(self, theta: Array) -> tuple[Array, Array]:
        """The gradient of theta's log prior density, and its curvature, raised where it is slight or negative."""
        gradient, hessian = self._prior_slopes(theta)
        values, vectors = np.linalg.eigh(-(hessian + hessian.T).toarray() / 2)
        return gradient, (vectors * values.clip(_LEAST_CURVATURE)) @ vectors.T

    def given(self, theta: Array, x: Array) -> Values:
        """The values of the inputs of `eta`."""
        hyper = self._hyper_values(theta)
        return self._inputs(hyper, x / self._multipliers(hyper))

    def given_standard(self, theta: Array, standard: Array) -> Values:
        """The same from `signs` times x / sd, which is quicker for a model that is not centred."""
        hyper, declared = self._declared(theta)
        return self._inputs(hyper, standard * np.abs(declared))

    def variables(self, given: Values) -> dict[str, Array]:
        """The model's free variables by name."""
        values = evaluate(self._variables.values(), given)
        return {rv.name: values[expression] for rv, expression in self._variables.items()}

    def _declared(self, theta: Array) -> tuple[list[Array], Array]:
        """The hyperparameters' values, and the sd with which the Gaussians are declared."""
        found = self._scales(self._point(theta))
        hyper = found[: len(self._hyper)]
        sds = found[len(self._hyper) :]
        whole = [np.broadcast_to(sd, shape).ravel() for sd, shape in zip(sds, self.shapes, strict=True)]
        return hyper, np.concatenate(whole)

    def _inputs(self, hyper: list[Array], values: Array) -> Values:
        pieces = np.split(values, self.bounds[1:-1])
        shaped = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return dict(zip([*self._free.values(), *self.inputs.values()], [*hyper, *shaped], strict=True))

    def _prior_gradient(self, theta: Array) -> Array:
        return np.concatenate([np.ravel(each) for each in self._prior(self._point(theta))])

    def _read(self, expression: Variable) -> set[Variable]:
        """The hyperparameters on which its value depends."""
        seen = set()
        waiting = [expression]
        while waiting:
            if (variable := waiting.pop()) not in seen:
                seen.add(variable)
                waiting += operands(variable.owner) if variable.owner else []
        return seen & set(self._free.values())

    def _point(self, theta: Array) -> dict[str, Array]:
        pieces = np.split(theta, np.cumsum([x.size for x in self._start.values()]))
        return {name: piece.reshape(x.shape) for (name, x), piece in zip(self._start.items(), pieces, strict=False)}

    def _hyper_values(self, theta: Array) -> list[Array]:
        return self._untransformed(self._point(theta))

    def _multipliers(self, hyper: list[Array]) -> Any:
        """(x): s(theta) / s(the first theta), where a term that is not centred is s(theta) times a Gaussian.

        It is 1 in a centred model, such as `chain`. Each s is read from the slope of eta in that Gaussian.
        """
        if self._scaled is None:
            return 1.0
        now, start = (
            self._slopes(*(values[self._hyper.index(rv)].tobytes() for rv in self._in_eta))
            for values in (hyper, self._reference)
        )
        return np.divide(now, start, out=np.ones_like(start), where=start != 0)

    def _slopes_at(self, *read: bytes) -> Array:
        """(x): the gradient of a fixed weighted sum of the terms that read hyperparameters."""
        assert self._scaled is not None
        given = dict(zip(self._free.values(), self._reference, strict=True))
        for rv, raw in zip(self._in_eta, read, strict=True):
            given[self._free[rv]] = np.frombuffer(raw).reshape(given[self._free[rv]].shape)
        given |= {x: np.zeros(shape) for x, shape in zip(self.inputs.values(), self.shapes, strict=True)}
        values = evaluate([self._scaled], given)
        weights = sparse.csr_array(np.random.default_rng(0).random((1, values[self._scaled].size)))
        found = pullback(self._scaled, weights, values, self.inputs.values())
        return np.concatenate([found[x].toarray()[0] if x in found else given[x].ravel() for x in self.inputs.values()])


def _independent(model: pm.Model, rv: Variable) -> _Form | None:
    """None unless the variable is Gaussian."""
    op = rv.owner.op
    transform = model.rvs_to_transforms[rv]
    if isinstance(op, NormalRV) and (transform is None or isinstance(transform, Standardise)):
        mean, sd = op.dist_params(rv.owner)
        return _Form(sd, lambda x: mean + x)
    if isinstance(op, MvNormalRV) and transform is None:
        mean, covariance = op.dist_params(rv.owner)
        return _Form(pt.ones(()), lambda x: mean + (pt.linalg.cholesky(covariance) * x[..., None, :]).sum(axis=-1))
    if isinstance(op, ZeroSumNormalRV) and transform is not None:
        return _Form(pt.shape_padright(op.dist_params(rv.owner)[0].squeeze(), op.ndim_supp), transform.backward)
    return None


def _taken_by_other_densities(
    model: pm.Model, forms: dict[Variable, _Form], densities: dict[Variable, set[Variable]]
) -> dict[Variable, str]:
    """The Gaussians that another density reads, other than as a Gaussian's mean, each with that reason in words.

    They cannot be integrated out, and so are hyperparameters.
    """
    taken: dict[Variable, str] = {}
    while True:
        readers = {}
        for density, read in densities.items():
            kind = "potential" if density in model.potentials else "second likelihood"
            readers[f"the {kind} {density.name!r}"] = read
        for rv in model.free_RVs:
            is_integrated = rv in forms and rv not in taken
            readers[f"the prior of {rv.name}"] = parents(model, [forms[rv].sd] if is_integrated else rv.owner.inputs)
        more = {
            rv: f"{reader} reads {rv.name}, which therefore cannot be integrated out"
            for reader, read in readers.items()
            for rv in read
            if rv in forms and rv not in taken
        }
        if not more:
            return taken
        taken |= more
