"""The covariance of plot effects in space: its kernels, tiles, factors and kriging."""
