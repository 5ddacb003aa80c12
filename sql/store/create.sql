-- What is known of each result besides its table, and the fingerprint of the inputs that it came from.
CREATE TABLE IF NOT EXISTS notes (
    study VARCHAR,
    name VARCHAR,
    fingerprint VARCHAR,
    content VARCHAR,
    PRIMARY KEY (study, name)
)
