"""The parts of a forecast map: its cells, its files and its scores."""
