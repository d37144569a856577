"""`jaxph fit multistate`."""

from functools import partial
from typing import Annotated, Any

import jaxph
from jaxph._cli.arguments import Data, Formula, Text, model_option
from jaxph._cli.fit_options import Breaks, Fitting, Intervals, Strata
from jaxph._cli.fit_predictions import RESULTS as PREDICTED
from jaxph._cli.result import Result

RESULTS = {
    "tables": ("estimates", "statistics", "bootstrap", "baseline", *PREDICTED),
    "figures": ("occupancy", "hazard", "forest", "bootstrap", *PREDICTED),
}


def multistate(
    data: Data,
    formula: Formula,
    *,
    state: Annotated[str, model_option("COLUMN", "The state that each row is spent in.")],
    breaks: Breaks = None,
    strata: Strata = None,
    baseline: Annotated[
        str, model_option("NAME", "The transitions' baselines: separate, proportional or equal.")
    ] = "separate",
    effects: Annotated[
        str, model_option("NAME", "The terms' effects on the transitions: separate or shared.")
    ] = "separate",
    censored: Annotated[
        Text, model_option("LABEL", "The label for no transition, if not 0 or 'censored'.")
    ] = None,
    person: Annotated[
        Text, model_option("COLUMN", "Whose each spell is, to check that they make a history.")
    ] = None,
    fitting: Fitting,
) -> Result:
    """Piecewise-constant hazards for the transitions between states.

    In Surv(entry, exit, to), the event is the state that a spell ends in. In Counts and
    LifeTable, the events are a list of columns in square brackets, named for those states.

    Example:
      jaxph fit multistate example:mgus_spells \\
        "Surv(entry, exit, to) ~ age + sex" --state state --person patient \\
        --breaks 0,24,60,120,432 --plot occupancy.png
    """

    def with_label(frame: Any) -> dict[str, Any]:
        from jaxph._cli.frames import event_label

        # This word needs no row: it says that a 0 is a state.
        as_typed = censored in (None, "censored")
        return {"censored": censored if as_typed else event_label(frame, formula, str(censored))}

    options = Intervals(breaks, strata).arguments()
    del options["shift"]
    options |= {"state": state, "baseline": baseline, "effects": effects, "person": person}
    return fitting.run(data, partial(jaxph.MultiState, formula, **options), with_label)
