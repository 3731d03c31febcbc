"""Tables in, a checked Study out."""

from lattraj.study.core import Study
from lattraj.study.design import Design
from lattraj.study.folder import read_study

__all__ = ["Design", "Study", "read_study"]
