"""Fit 45 laws of mortality to Danish men and women, 1988-1996, and test the best of each.

It writes danish_laws.html, with the tables and figures, to the current folder.
"""

import jaxph as jp

denmark = jp.datasets.load("denmark").query("age < 85")
laws = jp.compare_laws(
    "Counts(age, age + 1, deaths, person_years) ~ 1",
    denmark,
    infant=True,
    criterion="q",
    period="year",
    by="sex",
)
print(laws)
print("\nQ for the Hougaard family", laws.by_transform("hougaard").round(2), sep="\n")
laws.report("danish_laws.html")

for sex in ("female", "male"):
    best = laws.best(sex)
    print(f"\n{sex.upper()}", best, sep="\n")
    # Q is near 1 where a law holds. No law here has the hump of accidents among young adults.
    tests = {
        "the shortcut": best.q_test(2000, seed=1, refit=False),
        "refitting, with replacement": best.q_test(2000, seed=1, wild=False),
        "refitting, wild": best.q_test(2000, seed=1),
        "refitting, wild, by year": best.q_test(2000, seed=1, resample="periods"),
    }
    for name, test in tests.items():
        print(f"Q {test.statistic:.2f}; {name}: bound {test.bound:.2f}, p = {test.p_value:.4f}")
