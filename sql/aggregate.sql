-- Experience summed over every dimension that is not kept.
-- Sorting inside each sum makes floating-point totals independent of threads and row order.
SELECT
{% for key in keys %}
    {{ key | ident }},
{% endfor %}
{% for measure, integer in measures.items() %}
    sum({{ measure | ident }} ORDER BY {{ measure | ident }})::{{ "BIGINT" if integer else "DOUBLE" }} AS {{ measure | ident }},
{% endfor %}
FROM experience
GROUP BY ALL
