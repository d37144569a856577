"""The groups of options of `jaxph fit`, and the fitting that they ask for."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli import arguments, terminal
from jaxph._cli.arguments import Text, Texts, items, model_option, option, switch
from jaxph._cli.command import use_cache
from jaxph._cli.fit_predictions import Predicting
from jaxph._cli.result import Result
from jaxph._cli.source import Source
from jaxph._errors import DataError, check_choice, check_count, check_level

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_SEED = 1
_resampling = partial(option, panel="Resampling")
_resampling_switch = partial(switch, panel="Resampling")
_SHIFT_HELP = (
    "Columns whose levels' shifts in time are estimated, or a fixed shift as in "
    "education:higher=2. Repeat for more."
)
_FIXED_SHIFT = re.compile(r"(?:`(.+?)`|([^:]+)):(.+)=([^=]+)")

Breaks = Annotated[
    Text, model_option("TIMES", "As in 0,12,60,inf, or how many intervals to choose.")
]
Strata = Annotated[Texts, model_option("COLUMNS", "Give each stratum its own baseline.")]
Proportionality = Annotated[
    Text, model_option("TRANSFORM", "Test proportional hazards, against km, rank, identity or log.")
]


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How a model is fitted, and what is done with the fit."""

    by: arguments.By = None
    weights: arguments.Weights = None
    survey_weights: Annotated[Text, option("COLUMN", "Sampling weights.")] = None
    cluster: Annotated[Text, option("COLUMN", "Clustered standard errors.")] = None
    robust: Annotated[bool, switch("--robust", "Robust standard errors.")] = False
    level: arguments.Level = 0.95
    max_steps: Annotated[int | None, option("N", "Allow the solver so many steps.")] = None
    progress: arguments.Progress = None
    bootstrap: Annotated[int | None, _resampling("N", "Also fit N bootstrap replicates.")] = None
    bootstrap_kind: Annotated[
        Text, _resampling("KIND", "row, cluster or parametric. The default suits the data.")
    ] = None
    bootstrap_method: Annotated[
        Text, _resampling("NAME", "percentile (the default), basic or bca.")
    ] = None
    seed: Annotated[int, _resampling("N", "The seed of the draws.")] = _DEFAULT_SEED
    predicting: Predicting
    plot_term: Annotated[Text, option("TERM", "With --by, the term to draw.", "Output")] = None
    plot_along: Annotated[
        Text, option("COLUMN", "The column of --by to draw it along.", "Output")
    ] = None
    source: Source
    save: Annotated[
        Text, option("FILE", "Save the fit as JSON, for 'jaxph predict'.", "Output")
    ] = None

    def run(
        self,
        data: str,
        build: Callable[..., Any],
        from_data: Callable[[Any], dict[str, Any]] | None = None,
        q_test: dict[str, Any] | None = None,
        proportionality: str | None = None,
    ) -> Result:
        """Fit the model of `build`. `from_data` gives the arguments that are labels in the data."""
        from jaxph._cli import fit_results
        from jaxph._cli.frames import model_columns

        self._check(q_test)
        use_cache()
        model, by = build(), items(self.by)
        weighting = {name: getattr(self, name) for name in ("weights", "survey_weights", "cluster")}
        frame = self.source.read(data, [*model_columns(model), *by, *weighting.values()])
        if from_data is not None:
            model = build(**from_data(frame))
        solver = None if self.max_steps is None else jaxph.Newton(max_steps=self.max_steps)
        options = {**weighting, "robust": self.robust, "solver": solver}
        analyses, rows = self._analyses(q_test), self.predicting.rows(model, self.source)
        if proportionality is not None:
            analyses.append(partial(fit_results.of_proportionality, transform=proportionality))
        if getattr(model, "frailty", None) is not None:
            analyses.insert(0, partial(_of_frailties, level=self.level))
        with terminal.status("Fitting"):
            if by:
                fits = model.fit_by(frame, by, progress=self.progress, **options)
                drawn = self.plot_term, self.plot_along
                result = fit_results.of_groups(fits, self.level, analyses, self.progress, *drawn)
                return self.predicting.added(result, fits, rows, self.level, self.plot_along)
            fit = model.fit(frame, **options)
            result = fit_results.of_fit(fit, self.level)
            for analysis in analyses:
                result = result.joined(analysis(fit))
            result = self.predicting.added(result, fit, rows, self.level, None)
        return result if self.save is None else replace(result, save=partial(fit.save, self.save))

    def _check(self, q_test: dict[str, Any] | None) -> None:
        check_level(self.level)
        check_count("--seed", self.seed, 0)
        if self.max_steps is not None:
            check_count("--max-steps", self.max_steps, 1)
        if self.by and self.save is not None:
            raise DataError("--save holds one fit. Choose a group with --where in place of --by.")
        if not self.by:
            arguments.refuse_without("--by", plot_term=self.plot_term, plot_along=self.plot_along)
        self.predicting.check()
        kind, method = self.bootstrap_kind, self.bootstrap_method
        if self.bootstrap is None:
            arguments.refuse_without("--bootstrap", bootstrap_kind=kind, bootstrap_method=method)
        else:
            check_count("--bootstrap", self.bootstrap, 2)
            check_choice("--bootstrap-kind", kind or "row", ("row", "cluster", "parametric"))
            methods = ("percentile", "basic", "bca")
            check_choice("--bootstrap-method", method or "percentile", methods)
        if q_test is not None:
            check_count("--q-test", q_test["n"], 2)

    def _analyses(self, q_test: dict[str, Any] | None) -> list[Callable[[Any], Result]]:
        from jaxph._cli import fit_results

        progress = False if self.by else self.progress  # Groups share one bar.
        draws: dict[str, Any] = {"seed": self.seed, "level": self.level, "progress": progress}
        analyses: list[Callable[[Any], Result]] = []
        if self.bootstrap is not None:
            how = {"n": self.bootstrap, "kind": self.bootstrap_kind, **draws}
            method = self.bootstrap_method or "percentile"
            analyses.append(partial(fit_results.of_bootstrap, method=method, **how))
        if q_test is not None:
            analyses.append(partial(fit_results.of_q_test, **q_test, **draws))
        return analyses


@dataclass(frozen=True)
class Sharing:
    """The options of a shared frailty."""

    frailty: Annotated[
        Texts, model_option("COLUMNS", "The groups that share a frailty; outer,inner if nested.")
    ] = None
    frailty_family: Annotated[
        Text, model_option("NAME", "gamma (the default), lognormal or hougaard.")
    ] = None
    truncated: Annotated[
        bool, switch("--truncated", "Groups are seen only if they survived to entry.", "Model")
    ] = False

    def argument(self) -> Any:
        """The model's `frailty`."""
        if not (groups := items(self.frailty)):
            given = {"frailty_family": self.frailty_family, "truncated": self.truncated or None}
            arguments.refuse_without("--frailty", **given)
            return None
        family = self.frailty_family or "gamma"
        return jaxph.Frailty(groups, family=family, truncated=self.truncated)


def _of_frailties(fit: Any, level: float) -> Result:
    table = fit.frailties(level)
    return Result.of_table(
        "frailties", table, "", [], f"Frailties, with {level * 100:g}% intervals"
    )


@dataclass(frozen=True)
class Law:
    """The options of a law of mortality besides its family and transform."""

    infant: Annotated[bool, switch("--infant", "Add a falling hazard of infancy.", "Model")] = False
    makeham: Annotated[bool, switch("--makeham", "Add a constant hazard.", "Model")] = False
    criterion: Annotated[str, model_option("NAME", "likelihood, or q for minimum Q.")] = (
        "likelihood"
    )
    period: Annotated[Text, model_option("COLUMN", "The years that Q compares.")] = None
    within: Annotated[
        str, model_option("NAME", "Exposure within an age group: even, or survivors.")
    ] = "even"


@dataclass(frozen=True)
class QTest:
    """The options of a law's bootstrap test."""

    q_test: Annotated[
        int | None, _resampling("N", "Test the law's Q on N resamples. Needs --period.")
    ] = None
    refit: Annotated[
        bool | None, _resampling_switch("--refit/--no-refit", "Refit each (the default), or not.")
    ] = None
    resample: Annotated[Text, _resampling("NAME", "For Q: ages (the default) or periods.")] = None
    wild: Annotated[
        bool | None,
        _resampling_switch(
            "--wild/--no-wild", "Reflect about the law (the default with refitting)."
        ),
    ] = None

    def arguments(self) -> dict[str, Any] | None:
        """The arguments of `Fit.q_test`, if it was asked for."""
        choices = arguments.given(refit=self.refit, resample=self.resample, wild=self.wild)
        if self.q_test is None:
            arguments.refuse_without("--q-test", **choices)
            return None
        return {"n": self.q_test, **choices}


@dataclass(frozen=True)
class Intervals:
    """The baseline hazard's options."""

    breaks: Breaks = None
    strata: Strata = None
    shift: Annotated[Texts, model_option("SHIFT", _SHIFT_HELP)] = None
    step: Annotated[
        Text, model_option("SIZE", "Estimate shifts in these steps, or 'none' for any.")
    ] = None
    within: Annotated[
        Text, model_option("LOW,HIGH", "The range of estimated shifts, as in -4,4.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The model's arguments. The levels of fixed shifts are still text."""
        counted = re.fullmatch(r"[0-9]{1,9}", self.breaks or "")
        breaks = int(counted[0]) if counted else arguments.numbers("--breaks", self.breaks)
        strata = items(self.strata) or None
        return {"breaks": breaks, "strata": strata, "shift": self._estimated() or self._fixed()}

    def fixed_shifts(self, frame: "pd.DataFrame") -> dict[str, Any]:
        """The argument `shift` with each level as the data have it, if shifts are fixed."""
        from jaxph._cli.frames import label_in

        shifts = {
            name: {label_in(frame, name, level): size for level, size in sizes.items()}
            for name, sizes in (self._fixed() or {}).items()
        }
        return {"shift": shifts} if shifts else {}

    def _estimated(self) -> Any:
        columns = [text for text in items(self.shift) if "=" not in text]
        if not columns:
            arguments.refuse_without("--shift COLUMN", step=self.step, within=self.within)
            return None
        if self._fixed():
            raise DataError("Shifts are either all fixed or all estimated. Give one kind.")
        options: dict[str, Any] = {}
        if self.step is not None:
            options["step"] = (
                None if self.step.lower() == "none" else arguments.number("--step", self.step)
            )
        if limits := arguments.numbers("--within", self.within):
            options["within"] = tuple(limits)
        return jaxph.Shift(columns, **options)

    def _fixed(self) -> dict[str, dict[str, float]] | None:
        shifts: dict[str, dict[str, float]] = {}
        for text in (text for text in items(self.shift) if "=" in text):
            if not (match := _FIXED_SHIFT.fullmatch(text)):
                raise DataError(f"Write a fixed shift as in education:higher=2, not {text!r}.")
            sizes, level = shifts.setdefault(match[1] or match[2], {}), match[3].strip("` ")
            if level in sizes:
                raise DataError(f"--shift names {level!r} twice.")
            sizes[level] = arguments.number("--shift", match[4])
        return shifts or None
