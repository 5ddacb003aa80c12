-- The keys repeated within the fresh records, those that they share with the records searched by an earlier run,
-- and those that this earlier run found.
{% from "policies/shard.sql" import in_shard %}
SELECT policy_key FROM repeated
{% if searched %}
UNION
SELECT policy_key FROM {{ searched }} SEMI JOIN ({{ fresh_keys }}) USING (policy_key)
UNION
SELECT policy_key FROM read_parquet({{ known | files }}, hive_partitioning = FALSE) WHERE {{ in_shard(shard, shards) }}
{% endif %}
