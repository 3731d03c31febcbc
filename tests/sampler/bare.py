"""A move without a model, for testing proposals on densities that are known."""

from types import SimpleNamespace

from lattraj.sampler.moves.move import Move
from lattraj.sampler.view.hyper import Hyper


class BareHyper(Hyper):
    def evaluate(self, position):
        return position


class BareMove(Move):
    def __init__(self, log_density, position):
        self.hyper, self.log_density = BareHyper(None), log_density
        self.hyper.position = position
        super().__init__(SimpleNamespace(hyper=self.hyper))

    def __call__(self, rng):
        raise NotImplementedError

    def log_ratio(self, proposed, step):
        return self.log_density(proposed) - self.log_density(self.hyper.position)
