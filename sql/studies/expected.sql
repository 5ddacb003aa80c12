-- Each cell of experience with the reference's rate. The rate is NULL where the reference has none.
{% set by_year = kind == "population" %}
WITH wanted AS (
    SELECT
        *,
{% if kind == "generation" and "birth_year" not in columns %}
        year - age AS birth_year,
{% endif %}
{% if kind == "select" %}
        -- The reference's last policy year holds its ultimate rates.
        least(policy_year, (SELECT max(policy_year) FROM reference)) AS rate_policy_year,
{% endif %}
        -- A unisex table serves every sex.
        CASE WHEN (SELECT bool_and(sex = 'u') FROM reference) THEN 'u' ELSE sex END AS rate_sex
    FROM cells
),

{% if by_year %}
years AS (
    SELECT
        rate_sex,
        needed.year,
{% if missing_years == "nearest" %}
        -- Of two years that are equally near, the earlier.
        first(known.year ORDER BY abs(known.year - needed.year), known.year) AS rate_year
{% else %}
        needed.year AS rate_year
{% endif %}
    FROM (SELECT DISTINCT rate_sex, year FROM wanted) AS needed
    LEFT JOIN (SELECT DISTINCT sex, year FROM reference) AS known ON needed.rate_sex = known.sex
    GROUP BY rate_sex, needed.year
),

{% endif %}
matched AS (
    SELECT
        wanted.*,
        reference.q
    FROM wanted
{% if by_year %}
    INNER JOIN years USING (rate_sex, year)
{% endif %}
    LEFT JOIN reference
        ON wanted.rate_sex = reference.sex
        AND wanted.age = reference.age
{% if by_year %}
        AND years.rate_year = reference.year
{% elif kind == "generation" %}
        AND wanted.birth_year = reference.birth_year
{% elif kind == "select" %}
        AND wanted.rate_policy_year = reference.policy_year
{% endif %}
)

SELECT * FROM matched
