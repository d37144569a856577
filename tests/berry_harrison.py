"""Small tables from Berry and Harrison (2005), with the models that give the guide's figures."""

import pandas as pd


def infant_mortality():
    """Section 3.5: Australian infant deaths per 1,000 live births, 1900-2000.

    Least squares, "rate ~ year": slope -0.9185455 (SE 0.1025238), t on 9 df with limits -1.15047
    and -0.6866205, F(1, 9) 80.27, R-squared 0.8992.
    "log(rate) ~ year": slope -0.0290724 (0.0010542), or -2.87% a year (-3.10 to -2.63).
    """
    rates = [103.6, 74.8, 69.1, 47.2, 38.4, 24.5, 20.2, 17.9, 10.7, 8.2, 5.2]
    return pd.DataFrame({"year": range(1900, 2001, 10), "rate": rates})


def injury_by_remoteness():
    """Section 3.6: age-adjusted injury deaths per 100,000, from cities (1) to very remote (5).

    "rate ~ zone" with known `sd`, on the rows where `indigenous` is 0: slope 5.19696 (SE 0.43523),
    goodness-of-fit chi-square 16.063 on 3 df. The guide's 5.225 comes from unrounded data.
    """
    return pd.DataFrame(
        {
            "zone": [1, 2, 3, 4, 5] * 2,
            "indigenous": [0] * 5 + [1] * 5,
            "rate": [34.6, 43.0, 46.2, 49.9, 47.0, 70.0, 52.3, 102.6, 150.7, 141.3],
            "sd": [0.5, 1.0, 1.1, 2.4, 3.3, 6.5, 7.6, 7.7, 12.7, 8.0],
        }
    )


def drink_driving():
    """Section 3.7: a fictitious case-control study of alcohol and death in car accidents.

    Logistic, "case ~ exposed" with frequency weights `count`: coefficient 2.576087 (SE 0.1763243),
    odds ratio 13.1456 (9.3045 to 18.5724), log-likelihood -869.44256. That is the likelihood of
    the 10,020 people; two rows with `trials` add binomial coefficients to it. The printed SE and
    limits are slightly off: at the maximum it is sqrt(1/50 + 1/140 + 1/260 + 1/9570) = 0.176333.
    """
    return pd.DataFrame(
        {"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0], "count": [50, 140, 260, 9570]}
    )


def equal_weight_cells():
    """Section 3.8: the six cells of road_deaths in 1990, for the equal-weight rate.

    Fit Poisson, "deaths ~ year + age_group + sex" with exposure `person_years`, to all 66 rows.
    Average the log rate over these cells, take a normal interval for that average, and
    exponentiate. The guide prints 13.445 (13.091 to 13.809) per 100,000, having typed 0.3333 for
    the weights of 40-59 and 60+. Exact thirds give 13.44517 (13.09092 to 13.80900).
    """
    ages = ["15-39", "40-59", "60+"]
    return pd.DataFrame({"year": 1990, "age_group": ages * 2, "sex": ["male"] * 3 + ["female"] * 3})


def montana_standard_rates():
    """Table 4.3: standard respiratory cancer death rates, here per person-year.

    Both analyses take the 52 rows of external("montana.csv") where `hire` is "before 1925".
    Figures by `arsenic` are in the order "<1", "1-4", "5-14", "15+".

    Internal (table 4.2): Poisson, "deaths ~ age + period" with exposure `person_years`, has
    log-likelihood -87.470092. Its fitted counts sum by `arsenic` to 77.5, 10.6, 10.2, 16.8.

    External (table 4.4): merge these rates on `age` and `period`; expected = rate x person_years.
    Poisson, "deaths ~ 0 + arsenic" with exposure `expected`, has coefficients 0.8650619, 1.752841,
    1.551161, 2.034669, which are the SMRs 237.5, 577.1, 471.7, 765.0 per cent.

    The file's person-years are rounded to 0.1, so it gives -87.470102, and coefficients within
    1e-4 of those printed.
    """
    per_thousand = {
        "40-49": [0.14817, 0.21896, 0.28674, 0.37391],
        "50-59": [0.47412, 0.80277, 1.05824, 1.25469],
        "60-69": [0.73136, 1.55946, 2.33029, 2.90461],
        "70-79": [0.73207, 1.63585, 2.85724, 4.22945],
    }
    periods = ["1938-1949", "1950-1959", "1960-1969", "1970-1977"]
    rows = [
        (age, period, rate / 1000)
        for age, rates in per_thousand.items()
        for period, rate in zip(periods, rates, strict=True)
    ]
    return pd.DataFrame(rows, columns=["age", "period", "rate"])
