-- Keys among which are all that occur more than once. Records searched by an earlier run are not compared again.
{% from "policies/shard.sql" import in_shard %}
WITH fresh AS NOT MATERIALIZED (
    SELECT policy_key FROM {{ fresh }} WHERE policy_key IS NOT NULL AND {{ in_shard(shard, shards) }}
),

{% if dense %}
-- Keys that lie close together are ticked off in a word of 64 bits, which is far quicker than sorting them.
repeated AS (
    SELECT (block << 6) + bit AS policy_key
    FROM (
        SELECT policy_key >> 6 AS block
        FROM fresh
        GROUP BY block
        HAVING count(*) > bit_count(bit_or(1::UBIGINT << (policy_key & 63)::UBIGINT))
    )
    CROSS JOIN range(64) AS bits (bit)
)
{% else %}
repeated AS (
    FROM fresh QUALIFY policy_key = lag(policy_key) OVER (ORDER BY policy_key)
)
{% endif %}

SELECT DISTINCT policy_key FROM repeated
{% if searched %}
UNION
SELECT policy_key FROM {{ searched }} SEMI JOIN fresh USING (policy_key)
UNION
SELECT policy_key FROM read_parquet({{ known | files }}, hive_partitioning = FALSE) WHERE {{ in_shard(shard, shards) }}
{% endif %}
