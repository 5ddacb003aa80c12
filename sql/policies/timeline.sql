-- Entries and exits by day, as days since 1 January of the year 1. A record without a day of cover has neither.
-- Long before the study, a year is gathered on its last such day.
{% from "policies/period.sql" import covered_until, has_cause, older_than %}
{% set until = covered_until(options) %}
{% set excluded = has_cause(options.exclude_causes) if options.exclude_causes else "FALSE" %}
WITH entries AS (
    SELECT entry_date AS day, count(*) AS entries FROM {{ records }}{{ " WHERE NOT continued" if joined }} GROUP BY ALL
),

ends AS (
    SELECT
        {{ until }} AS day,
        -- A record that is too old is bad, and would stretch its file's reach.
        CASE WHEN {{ until }} < entry_date OR {{ older_than("exit_date", oldest) }} THEN entry_date END AS void,
        died,
        {{ excluded }} AS excluded,
        scheduled,
        status,
        count(*) AS exits
    FROM {{ records }}
    WHERE exit_date IS NOT NULL AND entry_date IS NOT NULL{{ " AND NOT continues" if joined }}
    GROUP BY ALL
),

days AS (
    SELECT * REPLACE (least(greatest(day, DATE '1500-01-01'), DATE '2400-01-01') AS day),
        coalesce(regexp_matches(replace(strip_accents(lower(status)), '_', ' '), {{ expiry | literal }}), FALSE) AS matured
    FROM (
        FROM entries WHERE day IS NOT NULL
        UNION ALL BY NAME FROM ends WHERE void IS NULL
        UNION ALL BY NAME SELECT void AS day, -exits AS entries FROM ends WHERE void IS NOT NULL
    )
)

SELECT
    max(day) - DATE '0001-01-01' + 1 AS ordinal,
    coalesce(sum(entries), 0)::BIGINT,
    coalesce(sum(exits) FILTER (died AND NOT excluded), 0)::BIGINT,
    coalesce(sum(exits) FILTER (died AND excluded), 0)::BIGINT,
    coalesce(sum(exits) FILTER (NOT died AND NOT scheduled AND NOT matured), 0)::BIGINT,
    coalesce(sum(exits) FILTER (NOT died AND NOT scheduled AND matured), 0)::BIGINT,
    coalesce(sum(exits) FILTER (NOT died AND scheduled), 0)::BIGINT
FROM days
GROUP BY CASE WHEN year(day) < {{ options.start.year - 3 if options.start else 0 }} THEN make_date(year(day), 1, 1) ELSE day END
ORDER BY ordinal
