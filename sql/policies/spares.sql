-- How the values of columns without a role relate to the records. They are the columns `spare_*`.
-- A life counts as `later` if it stays beyond the column's date; a living one by a month, to allow for bookings.
{% macro count(name, test) %}
{{ name }}: coalesce(count_if({{ test }}), 0)::BIGINT,
{%- endmacro %}
SELECT
    {% for kind in kinds %}
    {% set spare = "spare_%d" % loop.index %}
    {
        {% if kind == "date" %}
        {% set filled = "%s > entry_date AND %s < DATE '2099-12-31'" % (spare, spare) %}
        {{ count("dead", "died") }}
        {{ count("dead_filled", "died AND " ~ filled) }}
        {{ count("dead_later", "died AND %s AND %s < exit_date" % (filled, spare)) }}
        {{ count("dead_years_later", "died AND %s AND %s < exit_date - 366" % (filled, spare)) }}
        {{ count("dead_stamped", "died AND %s BETWEEN exit_date AND exit_date + 366" % spare) }}
        {{ count("living", "NOT died") }}
        {{ count("living_filled", "NOT died AND " ~ filled) }}
        {{ count("living_later", "NOT died AND %s AND %s < least(exit_date, latest) - 31" % (filled, spare)) }}
        {{ count("open", "NOT died AND (exit_date IS NULL OR scheduled)") }}
        {{ count("open_filled", "NOT died AND (exit_date IS NULL OR scheduled) AND " ~ filled) }}
        {{ count("open_later", "NOT died AND (exit_date IS NULL OR scheduled) AND %s AND %s < least(exit_date, latest) - 31" % (filled, spare)) }}
        {{ count("open_passed", "exit_date IS NULL AND %s AND %s < latest" % (filled, spare)) }}
        constant: min({{ spare }}) = max({{ spare }}) AND count({{ spare }}) = count(*),
        {{ count("values", spare ~ " BETWEEN DATE '1700-01-01' AND DATE '2099-12-30'") }}
        {{ count("other_lives", "%s <> birth_date AND abs(%s - birth_date) < 9000 AND %s < entry_date - 5000" % (spare, spare, spare)) }}
        {% elif kind == "sex" %}
        {{ count("values", spare ~ " IS NOT NULL") }}
        {{ count("other_lives", "%s <> sex AND %s <> 'u' AND sex <> 'u'" % (spare, spare)) }}
        {% elif kind == "status" %}
        of_the_dead: histogram({{ spare }}) FILTER (died),
        of_the_open: histogram({{ spare }}) FILTER (NOT died AND coalesce(exit_date > latest + 92, TRUE)),
        {{ count("lapses", "NOT died AND NOT scheduled AND exit_date <= latest") }}
        {% elif kind == "cause" %}
        statuses: histogram(status) FILTER (NOT died),
        with_cause: histogram(status) FILTER (NOT died AND {{ spare }} IS NOT NULL),
        {% else %}
        currencies: histogram(upper({{ spare }})),
        {% endif %}
    },
    {% endfor %}
FROM {{ records }}
CROSS JOIN (
    SELECT max(greatest(entry_date, CASE WHEN died THEN exit_date END)) AS latest
    FROM {{ records }}
    WHERE {{ "entry_date < DATE '2400-01-01'" if "date" in kinds or "status" in kinds else "FALSE" }}
)
WHERE coalesce(exit_date < DATE '9999-01-01', TRUE)
