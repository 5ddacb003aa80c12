-- The keys of the policies in one shard of some records.
{% from "policies/shard.sql" import in_shard %}
SELECT policy_key FROM {{ records }} WHERE policy_key IS NOT NULL AND {{ in_shard(shard, shards) }}
