-- One transaction, so that a table and its fingerprint never disagree.
BEGIN;
CREATE SCHEMA IF NOT EXISTS {{ ("study_" ~ study) | ident }};
CREATE OR REPLACE TABLE {{ ("study_" ~ study) | ident }}.{{ name | ident }} AS SELECT * FROM incoming;
{% include "store/take_note.sql" %};
COMMIT;
