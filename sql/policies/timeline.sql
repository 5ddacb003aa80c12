-- Entries and exits by day, as days since 1 January of the year 1. A record without a day of cover has neither.
-- Long before the study, a year is gathered on its last such day.
{% from "policies/period.sql" import covered_until, has_cause, older_than %}
{% set until = covered_until(options) %}
{% set excluded = has_cause(options.exclude_causes) if options.exclude_causes else "FALSE" %}
WITH entries AS (
    SELECT entry_date AS day, count(*) AS entries
    FROM {{ records }}
    WHERE entry_date IS NOT NULL AND coalesce({{ until }} >= entry_date, TRUE){{ " AND NOT continued" if joined }}
    GROUP BY ALL
),

exits AS (
    SELECT {{ until }} AS day, died, {{ excluded }} AS excluded, scheduled, count(*) AS exits
    FROM {{ records }}
    WHERE {{ until }} >= entry_date{{ " AND NOT continues" if joined }}
        -- Such a record is bad, and would stretch its file's reach.
        AND NOT {{ older_than("exit_date", oldest) }}
    GROUP BY ALL
),

days AS (
    SELECT * REPLACE (least(greatest(day, DATE '1500-01-01'), DATE '2400-01-01') AS day)
    FROM (FROM entries UNION ALL BY NAME FROM exits)
)

SELECT
    max(day) - DATE '0001-01-01' + 1 AS ordinal,
    coalesce(sum(entries), 0)::BIGINT,
    coalesce(sum(exits) FILTER (died AND NOT excluded), 0)::BIGINT,
    coalesce(sum(exits) FILTER (died AND excluded), 0)::BIGINT,
    coalesce(sum(exits) FILTER (NOT died AND NOT scheduled), 0)::BIGINT,
    coalesce(sum(exits) FILTER (NOT died AND scheduled), 0)::BIGINT
FROM days
GROUP BY CASE WHEN year(day) < {{ options.start.year - 3 if options.start else 0 }} THEN make_date(year(day), 1, 1) ELSE day END
ORDER BY ordinal
