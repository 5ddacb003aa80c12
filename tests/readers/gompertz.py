"""Select rates by Gompertz's law, and the rows of several layouts of them."""

import math

FACTORS = (0.5, 0.7, 0.85, 0.95, 1)
AGES = range(40, 61)


def q(age, year=5):
    return round(FACTORS[year - 1] * 3e-5 * math.exp(0.095 * age), 7)


def csv(header, rows):
    return header + "\n" + "\n".join(",".join(map(str, row)) for row in rows) + "\n"


def matrix(top, scale=1):
    """By age and three years. `top` is all that stands before the first year."""
    return csv(f"{top},1950,1951,1952", [(x, *[round(scale * q(x), 7)] * 3) for x in AGES])


BY_ENTRY = [(x, *(q(x + n, n + 1) for n in range(5))) for x in AGES]
BY_ATTAINED = [(x, *(q(x, n + 1) for n in range(5))) for x in AGES]
LONG = [(x, n, q(x + n, n + 1)) for x in AGES for n in range(5)]
FROM_ONE = [(x, n + 1, rate) for x, n, rate in LONG]
#: Exposure and deaths of the groups 30-34 to 55-59, each named by its last age.
UPPER = [(x + 4, 1e6, round(1e6 * q(x + 2))) for x in range(30, 60, 5)]
