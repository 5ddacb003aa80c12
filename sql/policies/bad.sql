{# Bad records: where they lie, and their cells. #}

{% macro locate() %}
-- Where each bad record lies, and what is wrong with it.
CREATE OR REPLACE TEMP TABLE bad AS
{% for relation in broken %}
{{ "UNION ALL" if not loop.first }}
SELECT delivery, record, rule, NULL::INTEGER AS other_delivery, NULL::BIGINT AS other_record
FROM {{ relation }} WHERE rule IS NOT NULL
{% endfor %}
{% for relation in spells %}
{{ "UNION ALL" if broken or not loop.first }}
SELECT delivery, record, rule, other_delivery, other_record FROM {{ relation }} WHERE rule IS NOT NULL
{% endfor %}
{%- endmacro %}

{% macro examples() %}
-- The first few bad records under each rule.
WITH firsts AS (
    SELECT unnest(min({delivery: delivery, record: record, other: other_record}, {{ each }}), recursive := TRUE)
    FROM bad
    GROUP BY rule
)

SELECT delivery, list(record ORDER BY record), list(other ORDER BY record) FROM firsts GROUP BY delivery ORDER BY delivery
{%- endmacro %}

{% macro by_delivery() %}
-- For each delivery, the number of its bad records and a hash that changes when they do.
SELECT delivery, count(*), sum(hash(record, rule, other_delivery)) FROM bad GROUP BY delivery ORDER BY delivery
{%- endmacro %}

{% macro batch() %}
-- The next bad records of a delivery.
SELECT record FROM bad WHERE delivery = {{ delivery }} AND record > {{ after }} ORDER BY record LIMIT {{ size }}
{%- endmacro %}

{% macro cells() %}
-- Some bad records of a delivery, with their cells as the file has them.
WITH cells AS (
    SELECT
        row_number() OVER () - 1 AS position,
        {% for header in headers %}
        {{ header | ident }}::VARCHAR AS cell_{{ loop.index }},
        {% endfor %}
    FROM {{ relation }}
)

SELECT rule, other_delivery, cells.* EXCLUDE (position)
FROM cells
JOIN bad ON record = position
WHERE delivery = {{ delivery }}
    {% if records is defined %}
    AND record IN {{ records | literal }}
    {% else %}
    AND record BETWEEN {{ first }} AND {{ last }}
    {% endif %}
ORDER BY record
{%- endmacro %}
