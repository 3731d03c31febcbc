"""Tables in, a checked Study out."""

from lattraj.study.core import Study
from lattraj.study.folder import read_study
from lattraj.study.formulas.design import Design

__all__ = ["Design", "Study", "read_study"]
