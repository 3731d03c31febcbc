"""From a formula and the clean tables to a design matrix."""
