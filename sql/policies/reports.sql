{# When the deaths were reported. Days are counted from 1 January of the year 1. #}
{% from "policies/period.sql" import has_cause %}
{% from "policies/relations.sql" import of_delivery %}

{% macro of_deaths() %}
-- The deaths from the study's start on. Later ones than its end tell of the delays too. A person's first report counts.
SELECT delivery, record, exit_date - DATE '0001-01-01' + 1 AS died_on, reported - DATE '0001-01-01' + 1 AS reported_on
FROM {{ records }} AS records
{% if withdrawn %}
ANTI JOIN (FROM {{ withdrawn }} WHERE rule IS NOT NULL) USING (delivery, record)
{% endif %}
WHERE rule IS NULL AND died AND exit_date >= {{ options.start | literal }}
{% if options.exclude_causes %}
    AND NOT {{ has_cause(options.exclude_causes) }}
{% endif %}
{% if options.count == "persons" %}
QUALIFY row_number() OVER (PARTITION BY person_key, person_text ORDER BY reported NULLS LAST, delivery, record) = 1
{% endif %}
{%- endmacro %}

{% macro by_day() %}
SELECT reported_on, delivery, count(*) FROM {{ deaths }} WHERE reported_on >= died_on GROUP BY ALL ORDER BY ALL
{%- endmacro %}

{% macro with_faults() %}
(
    SELECT
        *,
        {{ of_delivery(cutoffs) }} AS cutoff,
        CASE
            WHEN reported_on IS NULL THEN 'no readable reporting date'
            WHEN reported_on < died_on THEN 'a report before the death'
            WHEN reported_on > cutoff THEN 'a report after the extract'
        END AS fault
    FROM {{ deaths }}
)
{%- endmacro %}

{% macro faults() %}
SELECT fault, count(*), min([delivery, record]) FROM {{ judged }} WHERE fault IS NOT NULL GROUP BY fault ORDER BY fault
{%- endmacro %}

{% macro by_death() %}
SELECT cutoff, died_on, count(*), count(*) FILTER (fault IS NULL) FROM {{ judged }} GROUP BY ALL ORDER BY ALL
{%- endmacro %}

{% macro by_delay() %}
SELECT reported_on - died_on, count(*) FROM {{ judged }} WHERE fault IS NULL GROUP BY ALL
{%- endmacro %}

{% macro undelayed() %}
-- For each year of death: its deaths, and those that show no delay.
SELECT year(DATE '0001-01-01' + (died_on - 1)::INTEGER), count(*), count(*) FILTER (fault IS NOT NULL OR reported_on = died_on)
FROM {{ judged }}
GROUP BY ALL
ORDER BY ALL
{%- endmacro %}
