"""How each kind of term continues to other years and places, given its fitted values."""
