-- How many records there are of each kind.
{% from "policies/period.sql" import is_observed %}
SELECT
    rule,
    coalesce(status, '') AS status,
    died,
    coalesce(cause, '') AS cause,
    lost,
    scheduled,
    count(*) AS records,
    coalesce(count_if({{ is_observed(options) }}), 0)::BIGINT AS observed,
    count(exit_date) AS dated,
    coalesce(least(max(exit_date), DATE '9999-12-31') - DATE '0001-01-01' + 1, 0) * sign(dated) AS last_exit,
    min(policy_key) AS lowest_key,
    max(policy_key) AS highest_key,
    coalesce(sum(cents), 0) AS cents,
    coalesce(max(cents), 0) AS most_cents,
    coalesce(count_if(cents = 0), 0)::BIGINT AS zeros
FROM {{ records }}
GROUP BY rule, status, died, cause, lost, scheduled
ORDER BY ALL
