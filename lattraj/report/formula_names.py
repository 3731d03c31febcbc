"""Formulas and their columns, as a reader of the report would name them."""

import re

_IN_PARENTHESES = r"((?:[^()]|\([^()]*\))*)"
_IN_BRACKETS = r"((?:[^\[\]]|\[[^\[\]]*\])*)"
_FORMULAS = {
    "1": "intercepts",
    r"log\(gap\)": "the log of the years since the last visit",
    r"initial\((bs\((lon|lat|x_km|y_km), df=1\)( \+ )?)+\)": "the coordinates",
    rf"initial\({_IN_PARENTHESES}\)": r"\1 as at the first visit",
    rf"total\({_IN_PARENTHESES}\)": r"\1 summed since the last visit",
}


def formula_in_words(formula: str) -> str:
    """Those of the shipped models. Any other stays as it was written."""
    formula = formula.removeprefix("0 + ")
    for pattern, words in _FORMULAS.items():
        if match := re.fullmatch(pattern, formula):
            return match.expand(words)
    return formula


def short_name(column: str) -> str:
    """Without the rest of its formula: ``initial(temp + slope)[temp]`` is ``initial(temp)``."""
    column = re.sub(r"\bbs\((\w+), df=1\)\[1\]", r"\1", column)  # Such a spline is a straight line.
    return re.sub(rf"\b(initial|total)\({_IN_PARENTHESES}\)\[{_IN_BRACKETS}\]", r"\1(\3)", column)
