-- One text for Postgres and SQLite. Times are milliseconds since 1970 and flags are 0 or 1.
-- The prefix lets these tables share a database with the app's own.

-- Every writer locks this one row, so revisions commit in order.
CREATE TABLE tollgate_state (
    id       BIGINT PRIMARY KEY CHECK (id = 1),
    revision BIGINT NOT NULL
);
INSERT INTO tollgate_state (id, revision) VALUES (1, 0);

-- What each revision touched, as JSON. The nonce tells a revision from its namesake after a restore.
CREATE TABLE tollgate_changes (
    revision BIGINT PRIMARY KEY,
    nonce    BIGINT NOT NULL,
    touched  TEXT NOT NULL,
    at       BIGINT NOT NULL
);
INSERT INTO tollgate_changes (revision, nonce, touched, at) VALUES (0, 0, '[]', 0);

-- A row for each running gateway, on Postgres. Writers wait for these.
CREATE TABLE tollgate_gateways (
    id               BIGINT PRIMARY KEY,
    lease_ms         BIGINT NOT NULL,
    applied_revision BIGINT NOT NULL,
    -- Changes at each renewal.
    beat             BIGINT NOT NULL
);

CREATE TABLE tollgate_keys (
    fingerprint TEXT PRIMARY KEY,
    added_at    BIGINT NOT NULL
);

CREATE TABLE tollgate_users (
    id      TEXT PRIMARY KEY,
    email   TEXT,
    name    TEXT,
    status  TEXT NOT NULL,
    role    TEXT NOT NULL,
    deleted BIGINT NOT NULL
);

CREATE TABLE tollgate_organizations (
    id   TEXT PRIMARY KEY,
    name TEXT
);

CREATE TABLE tollgate_boards (
    id              TEXT PRIMARY KEY,
    name            TEXT,
    organization_id TEXT,
    visibility      TEXT NOT NULL,
    billing         TEXT NOT NULL,
    -- Listed only because a token was minted for it, so its organization is not known.
    implied         BIGINT NOT NULL
);
CREATE INDEX tollgate_boards_by_organization ON tollgate_boards (organization_id);

CREATE TABLE tollgate_members (
    group_kind TEXT NOT NULL,
    group_id   TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    role       TEXT NOT NULL,
    PRIMARY KEY (group_kind, group_id, user_id)
);
CREATE INDEX tollgate_members_by_user ON tollgate_members (user_id);

CREATE TABLE tollgate_tokens (
    id              TEXT PRIMARY KEY,
    digest          BYTEA NOT NULL UNIQUE,
    key_fingerprint TEXT NOT NULL,
    kind            TEXT NOT NULL,
    -- A user, board or organization, or a service token's own user.
    owner_id        TEXT NOT NULL,
    -- An enterprise token's chosen boards, as JSON.
    board_ids       TEXT,
    everywhere      BIGINT NOT NULL,
    name            TEXT NOT NULL,
    -- The name in lower case: the engines fold only ASCII alike.
    search_name     TEXT NOT NULL,
    hint            TEXT NOT NULL,
    scopes          TEXT NOT NULL,
    addresses       TEXT NOT NULL,
    rate_limit      TEXT,
    budget_id       TEXT NOT NULL,
    parent_id       TEXT,
    successor_id    TEXT,
    version         BIGINT NOT NULL,
    created_at      BIGINT NOT NULL,
    created_by      TEXT NOT NULL,
    modified_at     BIGINT,
    modified_by     TEXT,
    expires_at      BIGINT,
    revoked_at      BIGINT,
    last_used_at    BIGINT
);
CREATE INDEX tollgate_tokens_by_owner ON tollgate_tokens (kind, owner_id, id);
CREATE INDEX tollgate_tokens_of_services ON tollgate_tokens (id) WHERE kind = 'service';
CREATE INDEX tollgate_tokens_by_parent ON tollgate_tokens (parent_id, id) WHERE parent_id IS NOT NULL;

CREATE TABLE tollgate_embed_sessions (
    id               TEXT PRIMARY KEY,
    digest           BYTEA NOT NULL UNIQUE,
    board_id         TEXT NOT NULL,
    -- Exactly one maker is set: a person by their JWT, or a token.
    maker_user_id    TEXT,
    maker_token_id   TEXT,
    external_user_id TEXT NOT NULL,
    profile          TEXT NOT NULL,
    created_at       BIGINT NOT NULL,
    expires_at       BIGINT NOT NULL,
    revoked_at       BIGINT
);
CREATE INDEX tollgate_embed_sessions_by_board ON tollgate_embed_sessions (board_id);
CREATE INDEX tollgate_embed_sessions_by_user ON tollgate_embed_sessions (maker_user_id);
CREATE INDEX tollgate_embed_sessions_by_token ON tollgate_embed_sessions (maker_token_id);
CREATE INDEX tollgate_embed_sessions_by_expiry ON tollgate_embed_sessions (expires_at);

-- Secrets of the console, by purpose: a 'link' not yet followed, a signed-in 'browser', or a
-- 'form' that was already sent once.
CREATE TABLE tollgate_tickets (
    id         TEXT PRIMARY KEY,
    digest     BYTEA NOT NULL UNIQUE,
    purpose    TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE tollgate_audit (
    id       TEXT PRIMARY KEY,
    at       BIGINT NOT NULL,
    action   TEXT NOT NULL,
    actor    TEXT NOT NULL,
    token_id TEXT NOT NULL,
    kind     TEXT NOT NULL,
    owner_id TEXT NOT NULL,
    -- What was granted, as JSON.
    granted  TEXT NOT NULL
);
CREATE INDEX tollgate_audit_by_owner ON tollgate_audit (kind, owner_id, id);
