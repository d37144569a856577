"""The options that every `jaxph fit` command has, and the fitting that they ask for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import items, option, refuse_without, switch
from jaxph._cli.cache import use_cache
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError, check_choice, check_count, check_level

_DEFAULT_SEED = 1


def _resampling(metavar: str, text: str) -> Any:
    return option(metavar, text, "Resampling")


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How a model is fitted, and what is done with the fit."""

    by: arguments.By = None
    weights: arguments.Weights = None
    survey_weights: Annotated[str | None, option("COLUMN", "Sampling weights.")] = None
    cluster: Annotated[str | None, option("COLUMN", "Clustered standard errors.")] = None
    robust: Annotated[bool, switch("--robust", "Robust standard errors.")] = False
    level: arguments.Level = 0.95
    max_steps: Annotated[int | None, option("N", "Allow the solver so many steps.")] = None
    progress: arguments.Progress = None
    bootstrap: Annotated[int | None, _resampling("N", "Also fit N bootstrap replicates.")] = None
    bootstrap_kind: Annotated[
        str | None, _resampling("KIND", "row, cluster or parametric. The default suits the data.")
    ] = None
    bootstrap_method: Annotated[
        str | None, _resampling("NAME", "percentile (the default), basic or bca.")
    ] = None
    seed: Annotated[int, _resampling("N", "The seed of the draws.")] = _DEFAULT_SEED
    source: Source
    save: Annotated[
        str | None, option("FILE", "Save the fit as JSON, for 'jaxph predict'.", "Output")
    ] = None

    def run(
        self,
        data: str,
        build: Callable[..., Any],
        from_data: Callable[[Any], dict[str, Any]] | None = None,
        q_test: dict[str, Any] | None = None,
    ) -> Result:
        """Fit the model of `build`. `from_data` gives the arguments that are labels in the data."""
        from jaxph._cli import fitted
        from jaxph._cli.columns import model_columns

        self._check(q_test)
        use_cache()
        model, by = build(), items(self.by)
        weighting = {name: getattr(self, name) for name in ("weights", "survey_weights", "cluster")}
        frame = self.source.read(data, [*model_columns(model), *by, *weighting.values()])
        if from_data is not None:
            model = build(**from_data(frame))
        solver = None if self.max_steps is None else jaxph.Newton(max_steps=self.max_steps)
        options = {**weighting, "robust": self.robust, "solver": solver}
        analyses = self._analyses(q_test)
        with terminal.status("Fitting"):
            if by:
                fits = model.fit_by(frame, by, progress=self.progress, **options)
                return fitted.of_groups(fits, self.level, analyses, self.progress)
            fit = model.fit(frame, **options)
            result = fitted.of_fit(fit, self.level)
            for analysis in analyses:
                result = result.joined(analysis(fit))
        return result if self.save is None else replace(result, save=partial(fit.save, self.save))

    def _check(self, q_test: dict[str, Any] | None) -> None:
        check_level(self.level)
        check_count("--seed", self.seed, 0)
        if self.max_steps is not None:
            check_count("--max-steps", self.max_steps, 1)
        if self.by and self.save is not None:
            raise DataError("--save holds one fit. Choose a group with --where in place of --by.")
        choices = {
            "--bootstrap-kind": self.bootstrap_kind,
            "--bootstrap-method": self.bootstrap_method,
        }
        if self.bootstrap is None:
            refuse_without("--bootstrap", choices)
        else:
            check_count("--bootstrap", self.bootstrap, 2)
            kinds, methods = ("row", "cluster", "parametric"), ("percentile", "basic", "bca")
            for (flag, value), known in zip(choices.items(), (kinds, methods), strict=True):
                check_choice(flag, value or known[0], known)
        if q_test is not None:
            check_count("--q-test", q_test["n"], 2)

    def _analyses(self, q_test: dict[str, Any] | None) -> list[Callable[[Any], Result]]:
        from jaxph._cli import fitted

        progress = False if self.by else self.progress  # Groups share one bar.
        draws: dict[str, Any] = {"seed": self.seed, "level": self.level, "progress": progress}
        analyses: list[Callable[[Any], Result]] = []
        if self.bootstrap is not None:
            how = {"n": self.bootstrap, "kind": self.bootstrap_kind, **draws}
            method = self.bootstrap_method or "percentile"
            analyses.append(partial(fitted.of_bootstrap, method=method, **how))
        if q_test is not None:
            analyses.append(partial(fitted.of_q_test, **q_test, **draws))
        return analyses
