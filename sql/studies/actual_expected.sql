-- Actual against expected deaths for each group, with confidence bounds. `cells` has the rate q and the groups' keys.
-- Sorting inside each sum makes floating-point totals independent of threads and row order.
{% macro total(term) -%}
sum({{ term }} ORDER BY {{ term }})::DOUBLE
{%- endmacro %}
{# Byar's approximation to the exact bounds for the mean of a Poisson count. #}
{% macro lower(count) -%}
CASE WHEN {{ count }} = 0 THEN 0 ELSE {{ count }} * greatest(1 - 1 / (9 * {{ count }}) - z / (3 * sqrt({{ count }})), 0) ** 3 END
{%- endmacro %}
{% macro upper(count) -%}
({{ count }} + 1) * (1 - 1 / (9 * ({{ count }} + 1)) + z / (3 * sqrt({{ count }} + 1))) ** 3
{%- endmacro %}
WITH grouped AS (
    SELECT
{% for key in keys %}
{% if key in bands %}
        -- A band is named by its first and last value. The outer bands end where the experience does.
        greatest(
            list_max(list_filter({{ bands[key] | literal }}, lambda start: start <= {{ key }})), min({{ key }}) OVER ()
        ) AS {{ key }},
        least(
            list_min(list_filter({{ bands[key] | literal }}, lambda start: start > {{ key }})) - 1, max({{ key }}) OVER ()
        ) AS {{ key }}_to,
{% else %}
        {{ key }},
{% endif %}
{% endfor %}
        COLUMNS('exposure$|deaths$'),
        q
    FROM cells
),

sums AS (
    SELECT
{% for label in labels %}
        {{ label }},
{% endfor %}
{% if amounts %}
        {{ total("amount_exposure") }} AS amount_exposure,
        {{ total("amount_deaths") }} AS amount_deaths,
        {{ total("amount_exposure * q") }} AS amount_expected,
        -- Amounts that die are taken as a Poisson count of claims of this size, which gives the right variance.
        {{ dispersion.amounts | literal }} * {{ total("amount_squared_exposure * q") }} / nullif({{ total("amount_exposure * q") }}, 0) AS claim,
{% endif %}
        {{ total("exposure") }} AS exposure,
        {{ total("deaths") }} AS deaths,
        {{ total("exposure * q") }} AS expected
    FROM grouped
    GROUP BY ALL
),

prepared AS (
    SELECT
        *,
{% if amounts %}
        amount_deaths / claim AS claims,
{% endif %}
        {{ dispersion.lives | literal }}::DOUBLE AS dispersion,
        deaths / dispersion AS independent,
        {{ z | literal }} AS z,
        deaths < {{ min_deaths | literal }} AS withheld
    FROM sums
),

figures AS (
    SELECT
        *,
{% if amounts %}
        amount_deaths / nullif(amount_expected, 0) AS amount_ratio,
        {{ lower("claims") }} * claim / amount_expected AS amount_ratio_lower,
        {{ upper("claims") }} * claim / amount_expected AS amount_ratio_upper,
{% endif %}
        deaths / nullif(expected, 0) AS ratio,
        {{ lower("independent") }} * dispersion / nullif(expected, 0) AS ratio_lower,
        {{ upper("independent") }} * dispersion / nullif(expected, 0) AS ratio_upper
    FROM prepared
)

SELECT
{% for label in labels %}
    {{ label }},
{% endfor %}
{% for figure in figures %}
    CASE WHEN NOT withheld THEN {{ figure }} END AS {{ figure }},
{% endfor %}
    withheld
FROM figures
