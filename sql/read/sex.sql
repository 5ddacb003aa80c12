{# The text of `cell` as m, f or u; NULL if it is no known code. The spellings already seen come first, for speed. #}
CASE
{% for spelling, sex in seen.items() %}
    WHEN {{ cell }} = {{ spelling | literal }} THEN {{ sex | literal }}
{% endfor %}
{% for code, sex in codes.items() %}
    WHEN regexp_replace(lower(trim({{ cell }}, {{ padding | literal }})), '([0-9])[.,]0+$', '\1') = {{ code | literal }}
        THEN {{ sex | literal }}
{% endfor %}
{% for sex, spellings in words.items() %}
    WHEN regexp_full_match(regexp_replace(strip_accents(lower({{ cell }})), '[^\pL\pN]', '', 'g'), {{ spellings | join("|") | literal }})
        THEN {{ sex | literal }}
{% endfor %}
END
