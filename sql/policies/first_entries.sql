-- How many policies start on the earliest day, and on the study's first.
WITH starts AS (
    SELECT coalesce(policy_start, entry_date) AS day, count(*) AS records FROM {{ records }} GROUP BY day
)

SELECT day::VARCHAR, records FROM starts
WHERE day IN ((SELECT min(day) FROM starts), {{ options.start | literal }})
ORDER BY day
