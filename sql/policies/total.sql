-- The integer cells of all parts, less those of the records withdrawn later. Only here does anything become a float.
WITH cells AS (
    SELECT *, 1 AS sign FROM read_parquet({{ added | files }}, hive_partitioning = FALSE)
    {% if withdrawn %}
    UNION ALL
    SELECT *, -1 AS sign FROM read_parquet({{ withdrawn | files }}, hive_partitioning = FALSE)
    {% endif %}
),

totals AS (
    SELECT
        {% for column in keys.values() %}
        {{ column }},
        {% endfor %}
        {% for w in weights %}
        {% for measure in measures %}
        sum(sign * {{ w.name }}_{{ measure }}::HUGEINT) AS {{ w.name }}_{{ measure }},
        {% endfor %}
        {% endfor %}
    FROM cells
    GROUP BY ALL
)

SELECT
    {% for name, column in keys.items() %}
    totals.{{ column }} AS {{ name | ident }},
    {% endfor %}
    totals.lives_days::BIGINT AS days,
    {% for w in weights %}
    {% set sums = "totals." ~ w.name %}
    {{ sums }}_days::DOUBLE / {{ (365.25 * w.unit) | literal }} AS {{ w.prefix }}exposure,
    (4 * {{ sums }}_days + {{ sums }}_added)::DOUBLE / {{ 1461 * w.unit }} AS {{ w.prefix }}initial_exposure,
    {% set in_units = "::BIGINT" if w.unit == 1 else "::DOUBLE / %d" % w.unit %}
    {{ sums }}_deaths{{ in_units }} AS {{ w.prefix }}deaths,
    {% for cause in options.causes if w.name != "squares" %}
    {{ sums }}_deaths_{{ loop.index }}{{ in_units }} AS {{ (w.prefix ~ "deaths_" ~ cause) | ident }},
    {% endfor %}
    {% endfor %}
FROM totals
WHERE totals.lives_days > 0
{% for column in keys.values() %}
{# Text that is a number sorts as one: company 2 before company 10. #}
{{ "ORDER BY" if loop.first }} try_cast(totals.{{ column }} AS DOUBLE), totals.{{ column }}{{ "," if not loop.last }}
{% endfor %}
