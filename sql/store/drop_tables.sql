{% for name in names %}
DROP TABLE {{ ("study_" ~ study) | ident }}.{{ name | ident }};
{% endfor %}
