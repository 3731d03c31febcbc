"""Hyperparameters without a model, for testing moves on densities that are known."""

from lattraj.sampler.hyper import Hyper


class BareHyper(Hyper):
    def __init__(self, log_density, position):
        super().__init__(None)
        self.log_density, self.position = log_density, position

    def evaluate(self, position):
        return position

    def log_ratio(self, proposed, step):
        return self.log_density(proposed) - self.log_density(self.position)
