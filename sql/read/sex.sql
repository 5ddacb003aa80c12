{# The text of `cell` as m, f or u; NULL if it is no known code. The user's codes come before the usual words. #}
{% macro meaning(sexes, key) %}
map_extract_value(MAP { {% for code, sex in sexes.items() %}{{ code | literal }}: {{ sex | literal }}, {% endfor %} }, {{ key }})
{%- endmacro %}
{% if seen %}
CASE
    {% for spelling, sex in seen.items() %}
    WHEN {{ cell }} = {{ spelling | literal }} THEN {{ sex | literal }}
    {% endfor %}
    ELSE
{% endif %}
{% if codes %}
    coalesce({{ meaning(codes, "regexp_replace(lower(trim(" ~ cell ~ ")), '([0-9])[.,]0+$', '\\1')") }},
{% endif %}
    {{ meaning(words, "regexp_replace(strip_accents(lower(" ~ cell ~ ")), '[^\\pL\\pN]', '', 'g')") }}
    {{ ")" if codes }}
{{ "END" if seen }}
