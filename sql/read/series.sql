-- Completes a population series: exposure from counts, m from deaths and exposure or from q, and q from m.
-- The force of mortality is taken as constant within a year of age, so q = 1 - exp(-m).
WITH
{% if "exposure" in derive and counted != "mid_year" %}
-- The counts at each year's start and end. Where the territory changed on 1 January, the year before ends with the
-- count in the old territory.
pairs AS (
    SELECT figures.*, other.population AS other_population
    FROM figures
    LEFT JOIN counts AS other
        ON other.series = figures.series
        AND other.age = figures.age
        AND other.year = figures.year {{ "- 1" if counted == "year_end" else "+ 1" }}
        {{ "AND other.open_age IS NOT DISTINCT FROM figures.open_age" if open_age == "open_age" }}
),

-- A whole population that changes by a tenth in a year has changed its territory, and its mean is no exposure.
breaks AS (
    SELECT series, year
    FROM pairs
    WHERE population IS NOT NULL AND other_population IS NOT NULL
    GROUP BY ALL
    HAVING max(age) - min(age) >= 49
        AND abs(sum(population ORDER BY age) / sum(other_population ORDER BY age) - 1) > 0.1
),

with_exposure AS (
    SELECT
        pairs.*,
        breaks.year IS NOT NULL AS is_break,
        CASE WHEN breaks.year IS NULL THEN (population + other_population) / 2 END AS exposure
    FROM pairs
    LEFT JOIN breaks USING (series, year)
),
{% else %}
with_exposure AS (
    SELECT *, FALSE AS is_break{{ ", population AS exposure" if "exposure" in derive }}
    FROM figures
),
{% endif %}

with_m AS (
    SELECT
        *,
{% if initial %}
        CASE WHEN exposure > deaths AND deaths >= 0 THEN 0 - ln(1 - deaths / exposure) END AS m
{% elif "m" in derive and observed %}
        CASE WHEN exposure > 0 AND deaths >= 0 THEN deaths / exposure END AS m
{% elif "m" in derive %}
        CASE WHEN q >= 0 AND q < 1 AND NOT {{ open_age }} THEN 0 - ln(1 - q) END AS m
{% endif %}
    FROM with_exposure
)

SELECT
    *,
{% if "q" in derive %}
    -- An open age group has a rate, but no one-year probability.
    CASE WHEN NOT {{ open_age }} THEN {{ "deaths / nullif(exposure, 0)" if initial else "1 - exp(-m)" }} END AS q
{% endif %}
FROM with_m
ORDER BY position
