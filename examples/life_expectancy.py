"""Life tables for Danish men and women, 1988-1996, and the laws that suit their oldest ages.

It writes life_expectancy.png to the current folder.
"""

import jaxph as jp

denmark = jp.datasets.load("denmark")  # The last age, 99, stands for 99 and over.
counts = "Counts(age, where(age < 99, age + 1, np.inf), deaths, person_years)"
tables = jp.life_table(f"{counts} ~ sex + year", denmark, sex="sex", close="kannisto")
print("Women in 1996, at every tenth age")
print(tables.query("sex == 'female' and year == 1996")[::10].round(4).to_string(index=False))

names = {"ex": "estimate", "ex_lower": "lower", "ex_upper": "upper"}
at_birth = tables.query("start == 0").rename(columns=names)
print("\nLife expectancy at birth")
print(at_birth.pivot(index="year", columns="sex", values="estimate").round(2))
ax = jp.plot_trend(at_birth, "year", by="sex")
ax.set_ylabel("life expectancy at birth, in years")
ax.figure.savefig("life_expectancy.png", dpi=150)

# Closing the tables assumed Kannisto's law from 80. Is another law better there?
old = denmark.query("80 <= age < 99")
print("", jp.compare_laws(counts, old, laws=["gompertz", "kannisto", "beard"], by="sex"), sep="\n")
