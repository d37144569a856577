"""Reading a regression's formula and data."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxph._data.design import Design
from jaxph._data.expressions import Expression
from jaxph._data.formula import Terms, parse_terms, split_formula
from jaxph._data.outcomes import refuse_losing_the_censored
from jaxph._data.table import Need, Table
from jaxph._errors import DataError
from jaxph._inference.model import Model
from jaxph._models.regression.form import RegressionForm
from jaxph._solvers.shapes import Arrays


class Regression(Model):
    """A model of the form `outcome ~ terms`, whose rows may have a size such as an exposure."""

    formula: str
    _form_type: ClassVar[type[RegressionForm]]
    # The argument that gives each row's size.
    _size_argument: ClassVar[str]

    def __post_init__(self) -> None:
        size = getattr(self, self._size_argument)
        if size is not None and not isinstance(size, str):
            raise DataError(f"{self._size_argument} takes the name of a column.")
        if "~" not in str(self.formula):
            raise DataError(f"Write the formula as 'outcome ~ terms', not {self.formula!r}.")
        for kind in ("Surv(", "Counts(", "LifeTable("):
            if self.formula.lstrip().startswith(kind):
                raise DataError(
                    f"{kind}...) belongs to hazard models such as PiecewiseExponential. Here the "
                    f"left side is one column, with {self._size_argument}= beside the formula."
                )
        self._outcome()
        self._terms()

    def _outcome(self) -> Expression:
        return Expression.parse(split_formula(self.formula)[0])

    def _terms(self) -> dict[str, Terms]:
        """The terms of each linear predictor, by the name of its design in the rows."""
        return {"x": parse_terms(split_formula(self.formula)[1])}

    def _title(self) -> str:
        size = getattr(self, self._size_argument)
        return super()._title() + ("" if size is None else f", {self._size_argument} {size}")

    def _columns(self, table: Table) -> Sequence[Need]:
        size = getattr(self, self._size_argument)
        covariates = [need for terms in self._terms().values() for need in terms.needs]
        return [self._outcome().gaps, *covariates, *([] if size is None else [size])]

    def _read(self, table: Table, rows: Arrays) -> tuple[RegressionForm, Arrays, Arrays]:
        outcome, size = self._outcome(), getattr(self, self._size_argument)
        sizes = np.ones(len(table)) if size is None else table.amounts(table[size], size)
        y = self._form_type.read_outcome(table, outcome, sizes, size)
        if table.lost and not outcome.column and np.asarray(outcome.evaluate(table)).dtype == bool:
            refuse_losing_the_censored(table, outcome, y[None])
        rows = table.compact({**rows, "y": y, "size": sizes})
        designs, basis, present = {}, {}, []
        for name, terms in self._terms().items():
            designs[name], values, basis[f"seen_{name}"] = Design.learn_factors(terms, table)
            if table.groups is None:
                rows[name] = designs[name].fill(values, (len(table),))
            else:  # The matrices of all groups together can be many times the size of the data.
                rows |= {f"{name}:{i}": np.asarray(factor) for i, factor in enumerate(values)}
            present.append(designs[name].present(basis[f"seen_{name}"]))
        form = self._form_type(outcome, size, designs)
        if not designs["x"].names:
            raise DataError("The formula has no terms. For a constant alone, write 'outcome ~ 1'.")
        present.append(np.ones((table.account.n_groups, len(form.own_terms)), dtype=bool))
        return form, rows, {**basis, "present": np.hstack(present)}

    def _restore(self, state: dict[str, Any]) -> RegressionForm:
        designs = {name: Design.from_state(t, state[name]) for name, t in self._terms().items()}
        return self._form_type(self._outcome(), getattr(self, self._size_argument), designs)
