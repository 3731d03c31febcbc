"""The moves of a sweep. Each is a callable that changes a `State` in place and leaves the posterior invariant."""
