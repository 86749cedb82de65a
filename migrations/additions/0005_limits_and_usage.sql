-- The rate limit of one user, organization or board. It is no column of their tables, because
-- earlier releases read those with SELECT * while this migration runs.
CREATE TABLE tollgate_plans (
    kind       TEXT NOT NULL,
    id         TEXT NOT NULL,
    rate_limit TEXT NOT NULL,
    PRIMARY KEY (kind, id)
);

-- The requests of one token or grant on one day.
CREATE TABLE tollgate_usage (
    credential_id TEXT NOT NULL,
    -- Days since 1970, in UTC.
    day           BIGINT NOT NULL,
    -- What these requests needed. It is empty for those that were not allowed.
    scopes        TEXT NOT NULL,
    allowed       BIGINT NOT NULL,
    refused       BIGINT NOT NULL,
    limited       BIGINT NOT NULL,
    -- The last of them for which the credential was valid, or 0.
    last_at       BIGINT NOT NULL,
    last_from     TEXT,
    PRIMARY KEY (credential_id, day, scopes)
);
CREATE INDEX tollgate_usage_by_day ON tollgate_usage (day);

-- The last batch of usage that each gateway has written, so that a repeated one is not added again.
CREATE TABLE tollgate_usage_writers (
    id    BIGINT PRIMARY KEY,
    batch BIGINT NOT NULL,
    at    BIGINT NOT NULL
);
