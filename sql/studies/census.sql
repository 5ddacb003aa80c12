-- Exposure and deaths from year-end stocks, in which age is the year minus the year of birth.
--
-- Both census formulas are weighted sums of stocks. So each stock is handed, with its weight, to the ages and
-- years that it counts for. `shares` lists these as (years on, ages on, weight of the lives, weight of the deaths).
WITH shares (years_on, ages_on, of_lives, of_deaths) AS (
    VALUES
{% if formula == "hardy" %}
    -- The mean of one cohort's stocks at the year's start and end, and that cohort's deaths.
        (1, 1, 0.5, 0.0),
        (0, 0, 0.5, 1.0)
{% else %}
    -- Two cohorts pass through a year of age in a calendar year. Each gives half its mean stock and half its deaths.
        (1, 1, 0.25, 0.0),
        (1, 0, 0.25, 0.0),
        (0, 0, 0.25, 0.5),
        (0, -1, 0.25, 0.5)
{% endif %}
),

extent AS (
    SELECT
        series,
        min(year) AS first_year,
        max(year) AS last_year,
        min(age) AS youngest,
        max(age) AS oldest
    FROM stocks
    GROUP BY series
),

handed AS (
    SELECT
        series,
        year + years_on AS year,
        age + ages_on AS age,
        lives::DOUBLE * of_lives AS lives,
        deaths::DOUBLE * of_deaths AS deaths
    FROM stocks
    CROSS JOIN shares
),

cells AS (
    SELECT
        series,
        year,
        age,
        sum(lives ORDER BY lives) AS exposure,
        sum(deaths ORDER BY deaths) AS deaths
    FROM handed
    INNER JOIN extent USING (series)
    -- A cell needs every one of its stocks. Beyond the table's years and ages they are unknown, not zero.
    WHERE year > first_year AND year <= last_year
{% if formula == "hardy" %}
        -- The newborn had no stock a year ago.
        AND (age > youngest OR age = 0) AND age <= oldest
{% else %}
        AND age > youngest AND age < oldest
{% endif %}
    GROUP BY series, year, age
)

SELECT
    series,
    age,
    year,
    exposure,
    exposure + {{ years_per_death | literal }} * deaths AS initial_exposure,
    deaths
FROM cells
WHERE exposure > 0 OR deaths > 0
