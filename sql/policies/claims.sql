{# Deaths that come in a file of their own. #}
{% from "policies/relations.sql" import key_columns, has_status %}

{% macro is_death(status) %}
{% set coded = has_status(options.death, status) %}
({{ coded }} OR NOT bool_or({{ coded }}) OVER ())
{%- endmacro %}

{% macro read() %}
-- The claims of one file. If some have a status that means death, the others are claims of another kind.
WITH cells AS (
    SELECT
        row_number() OVER () - 1 AS record,
        {{ typed.policy_id }} AS policy_id,
        {{ typed.death_date }} AS death_date,
        {{ reported }} AS reported,
        {{ typed.get("status", "NULL::VARCHAR") }} AS status,
        {{ typed.get("cause", "NULL::VARCHAR") }} AS cause
    FROM {{ relation }}
)

SELECT
    record,
    {{ key_columns() }},
    death_date,
    reported,
    cause,
    coalesce(status, '') AS status,
    {{ is_death("cells.status") }} AS is_death,
    CASE
        WHEN policy_id IS NULL THEN 'missing or unreadable policy_id'
        WHEN death_date IS NULL OR death_date NOT BETWEEN DATE '1600-01-01' AND DATE '2998-12-31'
            THEN 'missing or unreadable death_date'
    END AS rule
FROM cells
{%- endmacro %}

{% macro by_status() %}
SELECT status, is_death, count(*) AS claims FROM {{ claims }} GROUP BY ALL ORDER BY claims DESC, status
{%- endmacro %}

{% macro values() %}
-- What each of these columns holds for the claims that count as deaths.
WITH counted AS MATERIALIZED (
    SELECT {% for cell in cells %}{{ cell }} AS value_{{ loop.index }}, {% endfor %}

    FROM {{ relation }}
    QUALIFY {{ is_death(typed.get("status", "NULL::VARCHAR")) }}
)

SELECT
    {% for cell in cells %}
    ARRAY(SELECT DISTINCT value_{{ loop.index }} FROM counted WHERE value_{{ loop.index }} IS NOT NULL LIMIT {{ most }}),
    {% endfor %}
{%- endmacro %}

{% macro ranked() %}
-- A policy's first claim counts. Others for the same day repeat it.
SELECT
    * REPLACE (coalesce(rule, CASE
        WHEN death_date <> first(death_date) OVER policy THEN 'a second date of death for the policy'
    END) AS rule, min(reported) OVER (PARTITION BY policy_key, policy_text, death_date) AS reported),
    rule IS NULL AND row_number() OVER policy = 1 AS counts
FROM {{ claims }}
WHERE is_death
WINDOW policy AS (PARTITION BY policy_key, policy_text, rule ORDER BY delivery, record)
{%- endmacro %}

{% macro counting() %}
(SELECT policy_key, policy_text, death_date, reported, cause FROM {{ claims }} WHERE counts)
{%- endmacro %}

{% macro matched() %}
-- The claims, among them those whose policy no record has, or only one that the user's query drops.
WITH found AS (
    SELECT policy_key, policy_text, bool_and(dropped) AS dropped
    FROM (
        SELECT policy_key, policy_text, FALSE AS dropped FROM {{ records }}
        {% if dropped %}
        UNION ALL SELECT policy_key, policy_text, TRUE FROM {{ dropped }}
        {% endif %}
    )
    WHERE policy_key IN (SELECT policy_key FROM {{ claims }})
    GROUP BY ALL
)

SELECT claims.* REPLACE (coalesce(rule, CASE WHEN dropped IS NULL THEN 'a claim without a policy' END) AS rule), dropped
FROM {{ claims }} AS claims
LEFT JOIN found ON found.policy_key = claims.policy_key AND found.policy_text IS NOT DISTINCT FROM claims.policy_text
{%- endmacro %}

{% macro counted() %}
SELECT rule, counts, dropped, count(*) FROM {{ claims }} GROUP BY ALL ORDER BY ALL
{%- endmacro %}

{% macro policies() %}
SELECT {{ key_columns() }} FROM (SELECT {{ typed.policy_id }} AS policy_id FROM {{ relation }})
{%- endmacro %}

{% macro any_new() %}
-- A row if the records have a policy that was not there before.
SELECT 1 FROM {{ records }} AS records WHERE policy_key IS NOT NULL AND NOT EXISTS (
    FROM {{ before }} AS before WHERE before.policy_key = records.policy_key
) LIMIT 1
{%- endmacro %}

{% macro unseen() %}
SELECT count(*)
FROM (
    SELECT claims.policy_key
    FROM {{ claims }} AS claims
    JOIN {{ records }} AS records
        ON records.policy_key = claims.policy_key AND records.policy_text IS NOT DISTINCT FROM claims.policy_text
    WHERE {{ has_status(statuses, "claims.status") }}
    GROUP BY claims.policy_key, claims.policy_text
    -- A payment may come some months before the cover ends.
    HAVING bool_and(records.exit_date IS NULL OR (records.scheduled AND records.exit_date > claims.death_date + 366))
)
{%- endmacro %}
