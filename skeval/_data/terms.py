"""Interactions, splines and transformations, written as a formula."""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from skeval._data.columns import read_column
from skeval._data.header import Header, part_label, unknown_name
from skeval._utils.checks import quoting
from skeval._utils.typing import Array
from skeval.exceptions import InputError

# A name in backticks; or else a name that is no function, attribute or keyword.
_NAME = re.compile(
    r"""`([^`]+)`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))"""
)
# Products of factors grow fast, and their columns are dense.
_MAX_TERM_COLUMNS = 1000


@dataclass(frozen=True)
class Terms:
    """Treatments or controls given as the right-hand side of a formula.

    It stands wherever they are named, alone or in a list. Each term is one
    hypothesis, however many columns it has. The text is read by formulaic and is
    evaluated as Python, so it must be text that you trust.

    In a tester, knots, centres and levels come from the rows of its `subset`.
    `make_roles` takes them from every row that it is fitted to.

    Parameters
    ----------
    formula : str
        Terms joined by ``+``. ``a:b`` is a product and ``a*b`` is ``a + b + a:b``.
        Functions include ``bs``, ``cr``, ``poly``, ``center``, ``scale``, ``log``,
        ``C``, ``I`` and those of ``np``. A name with spaces goes in backticks.

    Examples
    --------
    >>> from skeval import EValueTester, Terms
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> terms = Terms("tobacco + tobacco:age + bs(bmi, df=4)")
    >>> tester = EValueTester(treatments=terms, controls="age")
    >>> tester.fit(frame, frame["tired"]).results_["df"].tolist()
    [1.0, 1.0, 4.0]
    """

    formula: str

    def __repr__(self) -> str:
        return f"Terms({self.formula!r})"


@dataclass(frozen=True)
class Term:
    """A product of factors. Each is a column's name, or else an expression."""

    factors: tuple[str, ...]
    evaluated: frozenset[str]  # The factors that are expressions.

    @property
    def name(self) -> str:
        """What the results call it."""
        return ":".join(self.factors)

    def names_in(self, factor: str) -> list[str]:
        """Return what may be names of columns in one factor."""
        if factor not in self.evaluated:
            return [factor]
        return list(dict.fromkeys(filter(None, map("".join, _NAME.findall(factor)))))

    def variables(self, known: Collection[Hashable]) -> list[str]:
        """Return the columns that it is made of."""
        names = (name for factor in self.factors for name in self.names_in(factor))
        return [name for name in dict.fromkeys(names) if name in known]


@lru_cache(maxsize=1024)
def _parse(formula: str) -> tuple[Term | str, ...]:
    try:
        parsed = formulaic.Formula(formula, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"Terms({formula!r}) cannot be read: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"Terms({formula!r}) must be terms alone, with no '~' or '|'. Outcomes go "
            "in y, and absorbed effects in fixed_effects."
        )
    found: list[Term | str] = []
    for term in parsed:
        kinds = {factor.expr: factor.eval_method.value for factor in term.factors}
        if list(kinds) == ["1"]:
            continue
        if "literal" in kinds.values():
            raise InputError(f"The term '{term}' has a bare number. Put it in I(...).")
        evaluated = frozenset(expr for expr, kind in kinds.items() if kind == "python")
        plain = len(kinds) == 1 and not evaluated
        found.append(next(iter(kinds)) if plain else Term(tuple(kinds), evaluated))
    if len(found) == len(parsed) or not found:
        raise InputError(
            f"Terms({formula!r}) must have a term, and keep the intercept, which every "
            "model has."
        )
    return tuple(found)


def has_terms(spec: Any) -> bool:
    """Say whether a role's argument is `Terms`, or a list with some."""
    items = spec if isinstance(spec, list | tuple) else [spec]
    return any(isinstance(item, Terms) for item in items)


def list_terms(spec: Any) -> list[Any]:
    """Return the items of an argument, with a `Term` or a name for each term."""
    found: list[Any] = []
    for item in spec if isinstance(spec, list | tuple) else [spec]:
        if isinstance(item, Terms) and not isinstance(item.formula, str):
            raise InputError(f"Terms takes one string; got {item.formula!r}.")
        found += _parse(item.formula) if isinstance(item, Terms) else [item]
    return found


def factors_of(name: str) -> tuple[str, ...]:
    """Split a term's name at the colons that are outside brackets."""
    depth, factors = 0, [""]
    for letter in name:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += letter
    return tuple(factors)


def variables_of(name: Any, known: Collection[Hashable]) -> list[str]:
    """Return the columns in the name of a term; none, unless each factor has some."""
    factors = factors_of(name) if isinstance(name, str) else ()
    calls = frozenset(f for f in factors if f not in known and f.endswith(")"))
    each = [Term((factor,), calls).variables(known) for factor in factors]
    return [column for own in each for column in own] if all(each) else []


def missing_margins(term: str, model: Iterable[tuple[str, ...]]) -> list[str]:
    """Name the lower-order terms of an interaction that a model lacks.

    A function of a variable, such as its spline, stands for the variable.
    """

    def stands_for(factor: str, wanted: str) -> bool:
        expression = Term((factor,), frozenset([factor]))
        return factor == wanted or expression.names_in(factor) == [wanted]

    factors, present = factors_of(term), list(model)
    return [
        ":".join(margin)
        for size in range(1, len(factors))
        for margin in combinations(factors, size)
        if not any(
            len(own) == size
            and all(any(stands_for(a, wanted) for a in own) for wanted in margin)
            for own in present
        )
    ]


def fully_coded(term: Term, model: Iterable[tuple[str, ...]]) -> frozenset[str]:
    """Return the factors that, if categorical, get a column for every level.

    As in R, those are the ones without which the term is not in the model.
    """
    present = {frozenset(), *map(frozenset, model)}
    whole = frozenset(term.factors)
    return frozenset(f for f in term.factors if whole - {f} not in present)


class Expansion:
    """Makes a term's columns. Its first call fixes the knots, centres and levels."""

    def __init__(self, term: Term, full: frozenset[str]) -> None:
        self.term, self.full = term, full
        self.specs: dict[str, Any] = {}

    def _inputs(self, factor: str, header: Header, rows: Array | slice) -> pd.DataFrame:
        """Read a factor's variables by the same rules as any other column."""
        names = self.term.names_in(factor)
        if not (known := [name for name in names if name in header.names]):
            argument = f"The term {self.term.name!r}"
            name = next(iter(names), factor)
            raise unknown_name(name, header.names, argument, "a column of X")
        inputs = {}
        for name in known:
            series = header.frame.iloc[rows, header.names.index(name)]
            column = read_column(series, name, "variable")
            inputs[name] = column.values
            if column.levels is not None:
                codes = np.nan_to_num(column.values, nan=-1).astype(int)
                inputs[name] = pd.Categorical.from_codes(codes, list(column.levels))
        return pd.DataFrame(inputs)

    def _factor(self, factor: str, inputs: pd.DataFrame) -> tuple[Array, bool]:
        """Return a factor's columns after a 1, and whether it is categorical."""
        complete = inputs.notna().all(axis=1).to_numpy()
        text = f"{{{factor}}}" if factor in self.term.evaluated else f"`{factor}`"
        options = {"na_action": "ignore", "output": "numpy"}
        try:
            with np.errstate(all="ignore"):
                spec = self.specs.get(factor) or formulaic.ModelSpec(text, **options)
                made = spec.get_model_matrix(inputs[complete], context={})
                values = np.asarray(made, dtype=float)
        except Exception as error:  # The user's expression may raise anything.
            reason = str(error).partition("\n")[0]
            message = f"The term {self.term.name!r} cannot be computed: {reason}"
            raise quoting(message, reason) from None
        self.specs[factor] = made.model_spec
        columns = np.full((len(inputs), values.shape[1]), np.nan)
        # The log of a negative number must be refused later, not dropped as missing.
        columns[complete] = np.where(np.isnan(values), np.inf, values)
        kinds = (kind.value for kind, _ in made.model_spec.encoder_state.values())
        return columns, "categorical" in kinds

    def __call__(
        self, header: Header, rows: Array | slice = slice(None)
    ) -> pd.DataFrame:
        """Return the term's columns on some rows, without a look at the others."""
        name, index = self.term.name, header.frame.index[rows]
        product = np.ones((len(index), 1))
        for factor in self.term.factors:
            columns, categorical = self._factor(
                factor, self._inputs(factor, header, rows)
            )
            if not (categorical and factor in self.full):
                columns = columns[:, 1:]
            if product.shape[1] * columns.shape[1] > _MAX_TERM_COLUMNS:
                raise InputError(
                    f"The term {name!r} has over {_MAX_TERM_COLUMNS:,} columns. Merge "
                    "levels, or give a factor with many as fixed_effects."
                )
            if not columns.shape[1]:  # A factor with one level is not estimable.
                columns = np.zeros((len(columns), 1))
            undefined = np.isinf(product).any(axis=1) | np.isinf(columns).any(axis=1)
            with np.errstate(invalid="ignore"):
                product = np.hstack([product * own[:, None] for own in columns.T])
            product[undefined] = np.inf
        labels = [part_label(name, at + 1) for at in range(product.shape[1])]
        if len(labels) == len(self.term.factors) == 1:
            labels = [name]
        return pd.DataFrame(product, columns=labels, index=index)
