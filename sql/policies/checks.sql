{# What the checks ask of the records. #}
{% from "policies/period.sql" import first_day, is_counted_death, is_observed, is_remote, last_day %}
{% from "policies/relations.sql" import has_status, of_delivery %}

{% macro extent() %}
-- The days that the sound records span, for a message.
SELECT min(entry_date), CASE WHEN count(exit_date) = count(*) THEN max(exit_date) END FROM {{ records }} WHERE rule IS NULL
{%- endmacro %}

{% macro deaths() %}
-- The policies with a death.
SELECT policy_key, policy_text FROM {{ records }} WHERE died AND exit_date IS NOT NULL AND policy_key IS NOT NULL
{%- endmacro %}

{% macro undone() %}
-- How many policies had a death in an earlier file, and have none in the records that stand.
SELECT count(*) FROM (FROM {{ earlier }} EXCEPT FROM {{ standing }})
{%- endmacro %}

{% macro fingerprints() %}
-- A sample of the records, known by what an extract does not change. A record is in every file's sample or in none.
-- Each also has a control, born four years earlier, which can match another record only by chance.
SELECT hash(sex, birth_date - 1461 * control::INTEGER, entry_date, cents) AS fingerprint, control
FROM {{ records }}
CROSS JOIN (VALUES (FALSE), (TRUE)) AS controls (control)
WHERE rule IS NULL AND fingerprint % {{ one_in }} = 0
{%- endmacro %}

{% macro alike() %}
-- For each file, its sampled records, those with a like record in another file, and the same number for the controls.
WITH places AS (
    SELECT fingerprint, min(delivery) AS first, max(delivery) AS last FROM {{ samples }} WHERE NOT control GROUP BY ALL
)

SELECT
    delivery,
    count(*) FILTER (NOT control),
    count(*) FILTER (NOT control AND (first <> delivery OR last <> delivery)),
    count(*) FILTER (control AND (first <> delivery OR last <> delivery))
FROM {{ samples }}
LEFT JOIN places USING (fingerprint)
GROUP BY delivery
ORDER BY delivery
{%- endmacro %}

{% macro first_entries() %}
-- How many policies start on the earliest day, and on the study's first.
WITH starts AS (
    SELECT coalesce(policy_start, entry_date) AS day, count(*) AS records FROM {{ records }} GROUP BY day
)

SELECT day::VARCHAR, records FROM starts
WHERE day IN ((SELECT min(day) FROM starts), {{ options.start | literal }})
ORDER BY day
{%- endmacro %}

{% macro carried_over() %}
-- For each delivery, its records that still stand, and those of them that are in force after its day.
SELECT delivery, count(*), count(*) FILTER (rule IS NULL AND coalesce(exit_date > {{ of_delivery(days) }} AND NOT died, NOT died))
FROM {{ records }}
GROUP BY delivery
{%- endmacro %}

{% macro vanished() %}
-- For each snapshot, its policies in force and those of them that the next one lacks.
SELECT delivery, count(*) FILTER (continues OR vanished), count(*) FILTER (vanished) FROM {{ records }} GROUP BY delivery
{%- endmacro %}

{% macro lost() %}
-- The deaths that do not count, by the reason. A policy's other spells may bear the same date of death.
SELECT reason, count(*)
FROM (
    SELECT max(lost) AS reason
    FROM {{ records }}
    WHERE rule IS NULL AND (died OR lost IS NOT NULL)
    GROUP BY policy_key, policy_text, CASE WHEN policy_key IS NULL THEN [delivery, record] END
    HAVING NOT bool_or(died)
)
GROUP BY reason
ORDER BY reason
{%- endmacro %}

{% macro capped() %}
-- The records and the deaths in the study whose amount lies above the cap.
SELECT count({{ what }}), count(*) FILTER ({{ is_counted_death(options) }})
FROM {{ records }}
WHERE cents > {{ cap }} AND {{ is_observed(options) }}
{%- endmacro %}

{% macro exits_after() %}
SELECT count(*) FROM {{ records }} WHERE rule IS NULL AND NOT died AND NOT scheduled AND {{ has_status(statuses) }} AND exit_date > {{ day | literal }}
{%- endmacro %}

{% macro any_remote() %}
-- A row if any of these dates may stand for "no exit". Parquet's statistics mostly answer that.
{% for day in days %}
SELECT 1 FROM {{ relation }} WHERE {{ is_remote(day) }} {{ "LIMIT 1" if loop.last else "UNION ALL" }}
{% endfor %}
{%- endmacro %}

{% macro hazard() %}
-- The sum of a hazard that rises by a tenth with each year of age, over the time that the records spend in the study.
{% set rise = "exp(0.095 * (%s - birth_date) / 365.25)" %}
SELECT coalesce(sum(greatest({{ rise % last_day(options) }} - {{ rise % first_day(options) }}, 0)::DECIMAL(18, 3)), 0)
FROM {{ records }}
WHERE rule IS NULL AND {{ last_day(options) }} - birth_date < {{ (oldest + 1) * 366 }}
{%- endmacro %}
