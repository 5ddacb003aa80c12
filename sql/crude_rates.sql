-- Observed rates from initial exposure, with Wilson's score bounds, which stay inside [0, 1] when deaths are few.
WITH observed AS (
    SELECT
        sex,
        age,
        exposure,
        deaths,
        -- A life that enters late in a year of age and dies in it has less than a year of exposure.
        least(deaths / exposure, 1) AS q,
        {{ z | literal }} ** 2 / exposure AS pull
    FROM totals
    WHERE exposure > 0
),

score AS (
    SELECT
        *,
        (q + pull / 2) / (1 + pull) AS centre,
        sqrt(pull * q * (1 - q) + pull ** 2 / 4) / (1 + pull) AS half_width
    FROM observed
)

SELECT
    sex,
    age,
    exposure,
    deaths,
    q,
    CASE WHEN q = 0 THEN 0 ELSE centre - half_width END AS q_lower,
    CASE WHEN q = 1 THEN 1 ELSE centre + half_width END AS q_upper,
    exposure * q * (1 - q) >= {{ min_variance | literal }} AS usable
FROM score
ORDER BY sex, age
