-- How many members, such as companies, have a level of mortality in each interval. Empty intervals are listed too.
WITH intervals AS (
    SELECT
        level_from,
        lead(level_from) OVER (ORDER BY level_from) AS level_below
    FROM unnest({{ starts | literal }}) AS starts (level_from)
)

SELECT
    series,
    level_from,
    level_below,
    count(*) FILTER (ratio >= level_from AND (ratio < level_below OR level_below IS NULL)) AS members
FROM levels
CROSS JOIN intervals
GROUP BY series, level_from, level_below
