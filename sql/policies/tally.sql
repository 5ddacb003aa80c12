-- How many records there are of each kind.
{% from "policies/period.sql" import first_day, last_day %}
SELECT
    rule,
    coalesce(status, '') AS status,
    died,
    coalesce(cause, '') AS cause,
    count(*) AS records,
    count_if({{ first_day(options) }} <= {{ last_day(options) }})::BIGINT AS observed,
    min(policy_key) AS lowest_key,
    max(policy_key) AS highest_key,
    coalesce(sum(cents), 0) AS cents,
    coalesce(max(cents), 0) AS most_cents
FROM {{ records }}
GROUP BY rule, status, died, cause
ORDER BY ALL
