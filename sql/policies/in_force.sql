{# The lives in force when the study has ended: those covered both on its last day and on `day`, the next one. #}
{% from "policies/period.sql" import band, covered_until %}
{% set end = options.end | literal %}
{% set until = "coalesce(%s, DATE '9999-12-30')" % covered_until(options) %}
{% macro lacks_birthday() %}
{{ "delivery IN " ~ (vague | literal) if vague else "FALSE" }}
{%- endmacro %}
{# Years to the nearest anniversary, as the calendar counts them by nearest birthday. #}
{% macro nearest_years(since) %}
({{ 12 * day.year + day.month + 6 }} - 12 * year({{ since }}) - month({{ since }}) - (day({{ since }}) > {{ reached }})::INTEGER) // 12
{%- endmacro %}

{% macro policies() %}
{# A spell that starts on the next day counts if it continues another, which only the search for repeats can tell. #}
(
    SELECT *, {{ lacks_birthday() }} AS vague
    FROM {{ records }}
    WHERE rule IS {{ "NOT NULL" if role == "withdrawn" else "NULL" }} AND {{ until }} > {{ end }}
        AND {{ "entry_date = %s + 1 AND earlier_until = %s" % (end, end) if role == "continued" else "entry_date <= " ~ end }}
)
{%- endmacro %}

{% macro persons() %}
{# From the tables of persons.sql. The piece that holds the last day knows the life, and the policies what goes on. #}
(
    WITH going_on AS (
        SELECT
            coalesce(person, place) AS person,
            sum(cents)::BIGINT AS summed,
            {% for column in classes %}
            arg_max({{ column }}, (until, place)) AS {{ column }},
            {% endfor %}
            bool_and({{ lacks_birthday() }}) AS vague
        FROM held
        WHERE until > {{ end }} AND (entry_date <= {{ end }} OR (entry_date = {{ end }} + 1 AND EXISTS (
            FROM held AS earlier
            WHERE earlier.until = {{ end }} AND earlier.entry_date <= {{ end }} AND earlier.policy_key = held.policy_key
                AND earlier.policy_text IS NOT DISTINCT FROM held.policy_text
        )))
        GROUP BY ALL
    )

    SELECT
        going_on.*, summed AS cents, sex, birth_date, entry_date, policy_start,
        {% for column, (limits, labels) in banded.items() %}
        {{ band("summed / 100", limits, labels) }} AS {{ column }},
        {% endfor %}
    FROM going_on
    JOIN pieces USING (person)
    WHERE {{ until }} >= {{ end }} + died::INTEGER
)
{%- endmacro %}

{% macro cells() %}
-- In twelfths of a life. One whose birthday is known only to within a year is shared between the two ages it may have.
WITH born AS (
    SELECT
        birth_date,
        vague,
        {% for column in keys.values() if column != "age" %}
        {% if column == "policy_year" %}
        least({{ nearest_years("coalesce(policy_start, entry_date)") }}, {{ options.select }}) + 1 AS
        {% endif %}
        {{ column }},
        {% endfor %}
        count(*)::HUGEINT AS lives,
        coalesce(sum(cents), 0) AS total,
        coalesce(sum(cents::HUGEINT * cents), 0) AS squares
    FROM {{ lives }}
    GROUP BY ALL
),

aged AS (
    SELECT
        *,
        CASE
            WHEN vague THEN round(({{ day | literal }} - birth_date) / 30.4375)::BIGINT
            ELSE 12 * ({{ nearest_years("birth_date") }})
        END AS months,
        months // 12 + older AS age,
        CASE WHEN older = 1 THEN months % 12 ELSE 12 - months % 12 END AS share
    FROM born
    CROSS JOIN (VALUES (0), (1)) AS ages (older)
)

SELECT
    {{ keys.values() | join(", ") }},
    -- Parquet has no HUGEINT.
    {% for column in ["lives", "total", "squares"] %}
    sum(share * {{ column }})::DECIMAL(38, 0) AS {{ column }},
    {% endfor %}
FROM aged
WHERE share > 0
GROUP BY ALL
{%- endmacro %}

{% macro total() %}
-- The cells of all parts, less those of the records withdrawn later.
SELECT
    {% for column in keys.values() %}{{ column }}, {% endfor %}

    sum(sign * lives::HUGEINT)::DOUBLE / 12,
    sum(sign * total::HUGEINT)::DOUBLE / 1200,
    sum(sign * squares::HUGEINT)::DOUBLE / 120000
FROM (
    SELECT *, 1 AS sign FROM read_parquet({{ added | files }}, hive_partitioning = FALSE)
    {% if withdrawn %}
    UNION ALL SELECT *, -1 FROM read_parquet({{ withdrawn | files }}, hive_partitioning = FALSE)
    {% endif %}
)
GROUP BY ALL
HAVING sum(sign * lives::HUGEINT) > 0
{%- endmacro %}
