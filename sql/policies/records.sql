-- The records of one file in the form that every later query reads, each with the first rule that it breaks.
{% macro older_than_allowed(day) %}
({{ day }} - birth_date > {{ (oldest + 1) * 365 }} AND {{ day }} >= birth_date + INTERVAL {{ oldest + 1 }} YEAR)
{%- endmacro %}
{# Administration systems write a far-off day for "no exit". #}
{% set no_exit %}
(exit_date IS NULL OR exit_date >= DATE '9999-01-01'
    OR exit_date IN (DATE '2099-12-31', DATE '2999-12-31', DATE '3000-01-01', DATE '4712-12-31'))
{%- endset %}
WITH cells AS (
    SELECT
        {% if numbered %}
        file_row_number AS record,
        {% endif %}
        {{ typed.get("policy_id", "NULL::BIGINT") }} AS policy_id,
        {{ typed.get("sex", "'u'") }} AS sex,
        {{ typed.get("birth_date", "NULL::DATE") }} AS stated_birth_date,
        {{ typed.get("entry_age", "NULL::INTEGER") }} AS entry_age,
        {{ typed.entry_date }} AS entry_date,
        {{ typed.get("policy_start", typed.entry_date) }} AS policy_start,
        {{ typed.exit_date }} AS exit_date,
        {{ blank_exit }} AS blank_exit,
        {{ typed.status }} AS status,
        {{ typed.get("cause", "NULL::VARCHAR") }} AS cause,
        {% for dimension in dimensions %}
        {{ dimension.value }} AS value_{{ loop.index }},
        {% if dimension.limits %}
        {{ dimension.blank }} AS blank_{{ loop.index }},
        {% endif %}
        {% endfor %}
        {{ typed.get("amount", "NULL::DECIMAL(18, 2)") }} AS amount
    FROM {{ relation }}
),

dated AS (
    SELECT
        *,
        policy_id::VARCHAR AS id_text,
        {% if "birth_date" in typed %}
        stated_birth_date
        {% else %}
        CASE WHEN entry_age BETWEEN 0 AND {{ oldest }} AND policy_start IS NOT NULL THEN
            {% if options.entry_age_basis == "calendar_year" %}
            least(make_date(year(policy_start) - entry_age, 7, 1), policy_start)
            {% else %}
            (policy_start - to_months(12 * entry_age::INTEGER + {{ 6 if options.entry_age_basis == "last_birthday" else 0 }}))::DATE
            {% endif %}
        END
        {% endif %}
        AS birth_date,
        coalesce(lower(status) IN ({% for code in options.death %}lower({{ code | literal }}){{ ", " if not loop.last }}{% endfor %}), FALSE) AS died
    FROM cells
)

SELECT
    {% if numbered %}
    record,
    {% endif %}
    -- A policy is known by two columns, so that the number 8 in one file is the text '8' in another, and so that
    -- searches can run on integers. Other text is hashed, and kept to tell equal hashes apart.
    CASE
        WHEN typeof(policy_id) IN ('INTEGER', 'BIGINT') THEN NULL
        WHEN id_text >= '-' AND id_text < ':' AND try_cast(id_text AS BIGINT)::VARCHAR = id_text THEN NULL
        ELSE id_text
    END AS policy_text,
    CASE WHEN policy_text IS NULL THEN policy_id::BIGINT ELSE (hash(policy_text) >> 1)::BIGINT END AS policy_key,
    sex::VARCHAR AS sex,
    birth_date,
    entry_date,
    {{ "policy_start" if "policy_start" in typed else "NULL::DATE" }} AS policy_start,
    exit_date,
    status,
    died,
    CASE WHEN died THEN cause END AS cause,
    CASE WHEN amount >= 0 AND amount < {{ largest_amount }} THEN (amount * 100)::BIGINT END AS cents,
    {% for dimension in dimensions %}
    {% if dimension.limits %}
    CASE
        {% set value = "value_%d" % loop.index %}
        WHEN {{ value }} IS NULL THEN ''
        {% for limit in dimension.limits %}
        WHEN {{ value }} < {{ limit | literal }} THEN {{ dimension.labels[loop.index0] | literal }}
        {% endfor %}
        ELSE {{ dimension.labels[-1] | literal }}
    END AS dimension_{{ loop.index }},
    {% else %}
    coalesce(value_{{ loop.index }}::VARCHAR, '') AS dimension_{{ loop.index }},
    {% endif %}
    {% endfor %}
    CASE
        {% for role in ["policy_id", "sex", "entry_date", "policy_start", "birth_date", "amount"] if role in typed %}
        WHEN {{ role }} IS NULL THEN 'missing or unreadable {{ role }}'
        {% endfor %}
        {% if "birth_date" not in typed %}
        WHEN entry_age IS NULL THEN 'missing or unreadable entry_age'
        WHEN birth_date IS NULL THEN 'entry age out of range'
        {% endif %}
        WHEN exit_date IS NULL AND NOT blank_exit THEN 'unreadable exit_date'
        {% for dimension in dimensions %}
        {% if dimension.limits %}
        WHEN value_{{ loop.index }} IS NULL AND NOT blank_{{ loop.index }} THEN {{ ("unreadable " ~ dimension.name) | literal }}
        {% endif %}
        {% endfor %}
        {% if "amount" in typed %}
        WHEN amount < 0 OR amount >= {{ largest_amount }} THEN 'amount out of range'
        {% endif %}
        WHEN entry_date < birth_date THEN 'entry before birth'
        {% if "policy_start" in typed %}
        WHEN policy_start > entry_date OR policy_start < birth_date THEN 'policy start after entry or before birth'
        {% endif %}
        WHEN exit_date < entry_date THEN 'exit before entry'
        WHEN died AND {{ no_exit }} THEN 'death without a date'
        WHEN {{ older_than_allowed("entry_date") }} THEN 'older than {{ oldest }} at entry'
        WHEN {{ older_than_allowed("exit_date") }} AND NOT {{ no_exit }} THEN 'older than {{ oldest }} at exit'
        WHEN {{ older_than_allowed(options.end | literal) }} AND {{ no_exit }} THEN 'older than {{ oldest }} and still in force'
    END AS rule
FROM dated
