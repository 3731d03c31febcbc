"""Ways to propose new hyperparameters, given a function for the log ratio of the densities."""
