-- Each sound record that follows another of its policy, with the rule it breaks if it is no proper later spell.
{% from "policies/period.sql" import covered_until %}
WITH suspects AS (
    SELECT * EXCLUDE (rule), coalesce({{ covered_until(options) }}, DATE '9999-12-31') AS covered_until
    FROM {{ records }}
    SEMI JOIN read_parquet({{ repeats | files }}, hive_partitioning = FALSE) USING (policy_key)
    WHERE rule IS NULL
),

compared AS (
    SELECT
        *,
        max(covered_until) OVER earlier AS earlier_until,
        arg_max(delivery, covered_until::TIMESTAMP - to_microseconds(delivery)) OVER earlier AS other_delivery,
        bool_or(died) OVER earlier AS died_earlier
    FROM suspects
    WINDOW earlier AS (
        PARTITION BY policy_key, policy_text
        -- A spell that covers no day goes before one that starts on the same day.
        ORDER BY entry_date, covered_until >= entry_date, delivery, record
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
)

SELECT
    * EXCLUDE (covered_until, died_earlier),
    NULL::BIGINT AS other_record,
    CASE
        WHEN entry_date <= earlier_until THEN 'overlaps another record of the policy'
        WHEN died_earlier THEN 'follows a death under the policy'
    END AS rule
FROM compared
WHERE earlier_until IS NOT NULL
