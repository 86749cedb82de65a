-- The quota of one user, organization, board or token. A token's id here is its budget_id, so the
-- quota survives a rotation by any release.
CREATE TABLE tollgate_quotas (
    kind  TEXT NOT NULL,
    id    TEXT NOT NULL,
    quota TEXT NOT NULL,
    PRIMARY KEY (kind, id)
);

-- What has been taken of one quota in one period. Each write replaces the version before its own.
CREATE TABLE tollgate_quota_counts (
    -- The period's start and length, and who spends.
    id        TEXT PRIMARY KEY,
    -- NULL for a quota that never resets.
    ends_at   BIGINT,
    version   BIGINT NOT NULL,
    -- The units that are spent, or that a gateway holds.
    taken     BIGINT NOT NULL,
    -- JSON: what each gateway has taken of late, and how much of that it had not spent.
    holders   TEXT NOT NULL,
    -- Since when a gateway has been asking the others to return what they hold.
    wanted_at BIGINT
);
CREATE INDEX tollgate_quota_counts_by_end ON tollgate_quota_counts (ends_at);
CREATE INDEX tollgate_quota_counts_wanted ON tollgate_quota_counts (wanted_at) WHERE wanted_at IS NOT NULL;
