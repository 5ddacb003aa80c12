{# Whether a record belongs to one of several shards. A policy, and its block of 64 neighbours, lies in one shard. #}
{% macro in_shard(shard, shards) %}
{{ "hash(policy_key >> 6) %% %d = %d" % (shards, shard) if shards > 1 else "TRUE" }}
{%- endmacro %}
