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
