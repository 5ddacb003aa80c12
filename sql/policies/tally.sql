-- How many records there are of each kind.
{% from "policies/period.sql" import covered_until %}
{% set until = covered_until(options) %}
SELECT
    rule,
    coalesce(status, '') AS status,
    bool_or(died) AS died,
    coalesce(cause, '') AS cause,
    count(*) AS records,
    coalesce(count_if(
        entry_date <= {{ options.end | literal }}
        AND ({{ until }} >= {{ options.start | literal }} AND {{ until }} >= entry_date) IS NOT FALSE
    ), 0)::BIGINT AS observed,
    coalesce(count_if(exit_date < DATE '2099-12-31'), 0)::BIGINT AS dated,
    min(policy_key) AS lowest_key,
    max(policy_key) AS highest_key,
    coalesce(sum(cents), 0) AS cents,
    coalesce(max(cents), 0) AS most_cents
FROM {{ records }}
GROUP BY rule, status, cause
ORDER BY ALL
