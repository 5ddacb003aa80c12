{# Small relations and statements that the other queries are built from. #}

{% macro count() %}
SELECT count(*) FROM {{ relation }}
{%- endmacro %}

{% macro delivered() %}
{# A file's records with the file's place among the deliveries, which is no property of its content. #}
(SELECT COLUMNS(lambda name: NOT starts_with(name, 'spare_')), {{ position }} AS delivery FROM {{ relation }})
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

{# A policy or a person is known by two columns, so that the number 8 in one file is the text '8' in another, and so that
   searches can run on integers. Other text is hashed, and kept to tell equal hashes apart. #}
{% macro key_columns(of="policy") %}
CASE
    WHEN typeof({{ of }}_id) IN ('INTEGER', 'BIGINT') THEN NULL
    WHEN {{ of }}_id::VARCHAR >= '-' AND {{ of }}_id::VARCHAR < ':'
        AND try_cast({{ of }}_id::VARCHAR AS BIGINT)::VARCHAR = {{ of }}_id::VARCHAR THEN NULL
    ELSE {{ of }}_id::VARCHAR
END AS {{ of }}_text,
CASE WHEN {{ of }}_text IS NULL THEN {{ of }}_id::BIGINT ELSE (hash({{ of }}_text) >> 1)::BIGINT END AS {{ of }}_key
{%- endmacro %}

{% macro has_status(codes, status="status") %}
{% if codes %}
coalesce(lower({{ status }}) IN ({% for code in codes %}lower({{ code | literal }}){{ ", " if not loop.last }}{% endfor %}), FALSE)
{%- else %}
FALSE
{%- endif %}
{%- endmacro %}

{# For each record, the value that is given for its delivery's place. #}
{% macro of_delivery(values) %}
(CASE delivery {% for position, value in values.items() %}WHEN {{ position }} THEN {{ value | literal }} {% endfor %}END)
{%- endmacro %}
