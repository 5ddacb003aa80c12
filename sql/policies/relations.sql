{# Small relations and statements that the other queries are built from. #}

{% macro count() %}
SELECT count(*) FROM {{ relation }}
{%- endmacro %}

{% macro delivered() %}
{# A file's records with the file's place among the deliveries, which is no property of its content. #}
(SELECT *, {{ position }} AS delivery FROM {{ relation }})
{%- endmacro %}

{% macro stored() %}
{# The records in a working file. One that holds a single delivery keeps its order, and so needs no record numbers. #}
(
    SELECT *{{ ", file_row_number AS record" if numbered }}
    FROM read_parquet({{ paths | files }}, hive_partitioning = FALSE)
)
{%- endmacro %}

{% macro union() %}
{# Several relations of records as one. #}
(
{% for relation in relations %}
    {{ "UNION ALL BY NAME " if not loop.first }}FROM {{ relation }}
{% endfor %}
)
{%- endmacro %}

{% macro where() %}
{# The sound records of a relation, or the bad ones. #}
(FROM {{ relation }} WHERE rule IS {{ "NULL" if sound else "NOT NULL" }})
{%- endmacro %}

{% macro write() %}
{# A working file. It is searched by ranges only, so bloom filters would be wasted time. #}
COPY (
{{ query }}
) TO {{ path | literal }} (FORMAT parquet, COMPRESSION lz4, WRITE_BLOOM_FILTER FALSE, USE_TMP_FILE FALSE)
{%- endmacro %}

{# Whether a record belongs to one of several shards. A policy, and its block of 64 neighbours, lies in one shard. #}
{% macro in_shard(shard, shards) %}
{{ "hash(policy_key >> 6) %% %d = %d" % (shards, shard) if shards > 1 else "TRUE" }}
{%- endmacro %}
