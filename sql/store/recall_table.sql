SELECT * FROM {{ ("study_" ~ study) | ident }}.{{ name | ident }}
