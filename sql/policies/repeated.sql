-- Keys among which are all that occur more than once.
{{ "CREATE OR REPLACE TEMP TABLE repeated AS" if first else "INSERT INTO repeated" }}
{% if dense %}
-- Keys that lie close together are ticked off in a word of 64 bits, which is far quicker than a group for each.
WITH blocks AS (
    SELECT policy_key >> 6 AS block
    FROM {{ keys }}
    GROUP BY block
    HAVING count(*) > bit_count(bit_or(1::UBIGINT << (policy_key & 63)::UBIGINT))
)

SELECT block * 64 + bit AS policy_key FROM blocks CROSS JOIN range(64) AS bits (bit)
{% else %}
SELECT policy_key FROM {{ keys }} GROUP BY policy_key HAVING count(*) > 1
{% endif %}
