"""The chains while they run: stretches, rounds and checkpoints."""
