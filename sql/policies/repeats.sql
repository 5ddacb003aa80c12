{# The search for policies that occur more than once. #}
{% from "policies/relations.sql" import in_shard %}

{% macro of_shard() %}
-- The keys of the policies in one shard of some records.
SELECT policy_key FROM {{ records }} WHERE policy_key IS NOT NULL AND {{ in_shard(shard, shards) }}
{%- endmacro %}

{% macro dealt_out() %}
-- Keys dealt out to a folder for each bucket. A key's block of 64 neighbours lies in one bucket.
COPY (SELECT policy_key, (hash(policy_key >> 6) >> 32) % {{ buckets }} AS bucket FROM ({{ keys }}))
TO {{ folder | literal }} (FORMAT parquet, PARTITION_BY (bucket), COMPRESSION uncompressed, DICTIONARY_SIZE_LIMIT 0)
{%- endmacro %}

{% macro repeated() %}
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
{%- endmacro %}

{% macro with_earlier() %}
-- The keys repeated within the fresh records, those that they share with the records searched by an earlier run,
-- and those that this earlier run found.
SELECT policy_key FROM repeated
{% if searched %}
UNION
SELECT policy_key FROM {{ searched }} SEMI JOIN ({{ fresh_keys }}) USING (policy_key)
UNION
SELECT policy_key FROM read_parquet({{ known | files }}, hive_partitioning = FALSE) WHERE {{ in_shard(shard, shards) }}
{% endif %}
{%- endmacro %}
