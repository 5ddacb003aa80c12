{# Deaths that come in a file of their own. #}
{% from "policies/relations.sql" import policy_columns, has_status %}

{% macro read() %}
-- The claims of one file. If some have a status that means death, the others are claims of another kind.
WITH cells AS (
    SELECT
        row_number() OVER () - 1 AS record,
        {{ typed.policy_id }} AS policy_id,
        {{ typed.death_date }} AS death_date,
        {{ typed.get("status", "NULL::VARCHAR") }} AS status,
        {{ typed.get("cause", "NULL::VARCHAR") }} AS cause
    FROM {{ relation }}
)

SELECT
    record,
    {{ policy_columns() }},
    death_date,
    cause,
    CASE
        WHEN policy_id IS NULL THEN 'missing or unreadable policy_id'
        WHEN death_date IS NULL OR death_date NOT BETWEEN DATE '1600-01-01' AND DATE '2998-12-31'
            THEN 'missing or unreadable death_date'
    END AS rule
FROM cells
QUALIFY {{ has_status(options.death) }} OR NOT bool_or({{ has_status(options.death) }}) OVER ()
{%- endmacro %}

{% macro ranked() %}
-- A policy's first claim counts. Others for the same day repeat it.
SELECT
    * REPLACE (coalesce(rule, CASE
        WHEN death_date <> first(death_date) OVER policy THEN 'a second date of death for the policy'
    END) AS rule),
    rule IS NULL AND row_number() OVER policy = 1 AS counts
FROM {{ claims }}
WINDOW policy AS (PARTITION BY policy_key, policy_text, rule ORDER BY delivery, record)
{%- endmacro %}

{% macro counting() %}
(SELECT policy_key, policy_text, death_date, cause FROM {{ claims }} WHERE counts)
{%- endmacro %}

{% macro matched() %}
-- The claims, among them those whose policy no record has.
WITH found AS (
    SELECT DISTINCT policy_key, policy_text, TRUE AS found
    FROM {{ records }}
    WHERE policy_key IN (SELECT policy_key FROM {{ claims }})
)

SELECT claims.* REPLACE (coalesce(rule, CASE WHEN found IS NULL THEN 'a claim without a policy' END) AS rule)
FROM {{ claims }} AS claims
LEFT JOIN found ON found.policy_key = claims.policy_key AND found.policy_text IS NOT DISTINCT FROM claims.policy_text
{%- endmacro %}

{% macro counted() %}
SELECT rule, counts, count(*) FROM {{ claims }} GROUP BY ALL ORDER BY ALL
{%- endmacro %}
