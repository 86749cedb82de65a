-- An imported key is a row of tollgate_tokens, so earlier releases list and revoke it, though they
-- cannot admit it. This table has the first eight bytes of each one's digest. A gateway keeps them
-- in memory, to refuse a made-up key with no query.
CREATE TABLE tollgate_imported_keys (
    digest_start BIGINT PRIMARY KEY
);
