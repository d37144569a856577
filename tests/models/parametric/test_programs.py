"""What is compiled for laws: it lowers for CUDA, and new data do not compile it again."""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from law_formulas import TABLE
from lowering import assert_lowers_for_cuda, compilations, lowering_for_cuda

import jaxph as jp
from jaxph._models.parametric.search import descent


def test_the_search_lowers_for_cuda(weibull, mgus, denmark):
    calls, program = {}, descent.compiled

    def recording(layout, *arguments):
        calls[layout] = arguments
        return program(layout, *arguments)

    with mock.patch.object(descent, "compiled", recording):
        replace(weibull, family="logit").fit(mgus)
        jp.compare_laws(TABLE, denmark.query("age < 85"), infant=True)
    assert sorted(len(layout.transforms) for layout in calls) == [1, 9]
    for layout, arguments in calls.items():
        assert_lowers_for_cuda(partial(descent.program, layout), *arguments)


def test_the_other_kernels_lower_for_cuda(weibull, mgus, counts):
    with lowering_for_cuda() as names:
        fit = weibull.fit(mgus, robust=True)
        fit.summary()
        fit.residuals()
        fit.simulate(seed=1)
        fit.quantile(mgus[:1])
        fit.predict(mgus[:1], "hazard")
        counts.life_table()
        jp.combine_causes(dict.fromkeys("abc", counts)).predict(times=80)
    assert {"newton", "row_scores", "increments", "terms_and_slopes", "OfSubject"} <= set(names)


def test_new_data_of_similar_size_compile_nothing(least_q, denmark):
    def work(fit):
        return fit.q_test(150, seed=1).bound, fit.life_expectancy()["estimate"][0], *fit.params

    # Another test may have cleared the programs since this one was fitted.
    before = work(least_q.model.fit(least_q._held.sample.frame))
    with compilations() as names:
        after = work(least_q.model.fit(denmark.query("sex == 'female' and age >= 71")))
    assert not names and not np.isin(after, before).any()
