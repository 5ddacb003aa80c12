{# Records as far as their delivery reaches. `days` are the stated days of extract that lie before the study's end. #}
{% from "policies/period.sql" import covered_until, older_than %}
{% from "policies/relations.sql" import of_delivery %}
{% set aged %}
CASE
    WHEN {{ older_than("coalesce(reach, %s)" % (options.end | literal) if days else options.end | literal, oldest) }}
        AND rule IS NULL AND exit_date IS NULL
    THEN 'older than {{ oldest }} and still in force'
    ELSE rule
END AS rule
{%- endset %}
{% if days %}
(
    SELECT * EXCLUDE (reach, beyond) REPLACE (
        -- One who enters later is left with no day.
        CASE WHEN beyond THEN greatest(reach, entry_date - 1) + {{ 0 if options.exit_day == "covered" else 1 }} ELSE exit_date END AS exit_date,
        died AND NOT beyond AS died,
        CASE WHEN died AND beyond THEN 'after the extract' ELSE lost END AS lost,
        CASE WHEN NOT beyond THEN cause END AS cause,
        {{ aged }}
    )
    FROM (
        SELECT
            *,
            {{ of_delivery(days) }} AS reach,
            rule IS NULL AND reach IS NOT NULL AND coalesce({{ covered_until(options) }} > reach, TRUE)
            {% if claimed %}
                -- A claim tells what became of a policy that later extracts lack.
                AND NOT (died AND delivery IN {{ claimed | literal }})
            {% endif %}
            AS beyond
        FROM {{ records }}
    )
)
{% else %}
(SELECT * REPLACE ({{ aged }}) FROM {{ records }})
{% endif %}
