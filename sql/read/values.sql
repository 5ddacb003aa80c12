-- The distinct texts of a column and their counts, from which its format is decided.
-- Times of day and long fractions are cut short, so that the texts stay few.
WITH texts AS (
    SELECT {{ cell }} AS text, count(*) AS records
    FROM {{ relation }}
    WHERE {{ cell }} IS NOT NULL
    GROUP BY ALL
)

SELECT
    regexp_replace(regexp_replace(text, {{ time | literal }}, '\1'), '^([0-9]+[.,][0-9]{4})[0-9]+$', '\1') AS value,
    sum(records)::BIGINT AS records
FROM texts
GROUP BY ALL
ORDER BY records DESC, value
LIMIT 500000
