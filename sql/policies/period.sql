{# The first and the last day that a record spends in the study. It spends none if the first is the later one. #}
{% macro first_day(options) %}
greatest(entry_date, {{ options.start | literal }})
{%- endmacro %}

{# The last day of cover, NULL while the policy is in force. The day of a death always counts. #}
{% macro covered_until(options) %}
{{ "exit_date" if options.exit_day == "covered" else "(exit_date - (NOT died)::INTEGER)" }}
{%- endmacro %}

{% macro last_day(options) %}
(CASE WHEN {{ covered_until(options) }} < {{ options.end | literal }} THEN {{ covered_until(options) }} ELSE {{ options.end | literal }} END)
{%- endmacro %}

{% macro has_cause(causes) %}
coalesce(lower(cause) IN ({% for cause in causes %}lower({{ cause | literal }}){{ ", " if not loop.last }}{% endfor %}), FALSE)
{%- endmacro %}

{% macro is_observed(options) %}
{% set until = covered_until(options) %}
(entry_date <= {{ options.end | literal }} AND ({{ until }} >= {{ options.start | literal }} AND {{ until }} >= entry_date) IS NOT FALSE)
{%- endmacro %}

{% macro is_counted_death(options) %}
(died AND exit_date BETWEEN {{ options.start | literal }} AND {{ options.end | literal }}
{{- " AND NOT " ~ has_cause(options.exclude_causes) if options.exclude_causes }})
{%- endmacro %}

{% macro band(value, limits, labels) %}
CASE
    WHEN {{ value }} IS NULL THEN ''
    {% for limit in limits %}
    WHEN {{ value }} < {{ limit | literal }} THEN {{ labels[loop.index0] | literal }}
    {% endfor %}
    ELSE {{ labels[-1] | literal }}
END
{%- endmacro %}

{# The first test spares the calendar for all but a few. #}
{% macro older_than(day, oldest, birth="birth_date") %}
({{ day }} - {{ birth }} > {{ (oldest + 1) * 365 }} AND {{ day }} >= {{ birth }} + INTERVAL {{ oldest + 1 }} YEAR)
{%- endmacro %}

{# Whether a day is early or late enough to stand for "no exit". #}
{% macro is_remote(day) %}
({{ day }} <= DATE '1900-01-01' OR {{ day }} >= DATE '2099-12-31')
{%- endmacro %}
