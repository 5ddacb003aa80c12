{# What surrounds the user's own query. #}

{% macro parsed() %}
-- The syntax tree of the text in the parameter, and the functions whose result may differ from run to run.
SELECT
    json_serialize_sql(?::VARCHAR),
    (SELECT list(DISTINCT function_name) FROM duckdb_functions() WHERE stability = 'VOLATILE' AND function_name <> 'error')
{%- endmacro %}

{% macro copied() %}
-- The file as the query sees it: text is trimmed, and an empty cell is NULL.
COPY (
    SELECT
        {% for header, typed in cells.items() %}
        {{ typed or "nullif(trim(%s, %s), '')" % (header | ident, padding | literal) }} AS {{ header | ident }},
        {% endfor %}
    FROM {{ relation }}
) TO {{ path | literal }} (FORMAT parquet, COMPRESSION lz4, WRITE_BLOOM_FILTER FALSE)
{%- endmacro %}

{% macro view() %}
CREATE VIEW {{ table }} AS FROM read_parquet({{ path | files }}, hive_partitioning = FALSE)
{%- endmacro %}

{% macro confined() %}
SET allowed_paths = {{ paths | literal }};
SET autoload_known_extensions = FALSE;
SET enable_external_access = FALSE;
SET lock_configuration = TRUE
{%- endmacro %}

{% macro counted() %}
SELECT count(*) FROM read_parquet({{ path | files }}, hive_partitioning = FALSE)
{%- endmacro %}
