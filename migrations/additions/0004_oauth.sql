-- What a person allowed one OAuth client, or what a workload got for its own JWT.
--
-- A person's grant also has a row in tollgate_embed_sessions for each chosen board, or one for no
-- board, with the grant's id as maker_token_id and a digest that no secret has. Every release
-- revokes those rows when it deletes the user or the board, and the grant falls with any of them.
CREATE TABLE tollgate_grants (
    id              TEXT PRIMARY KEY,
    -- Null for a workload.
    user_id         TEXT,
    -- The chosen boards, or a workload's one board, as JSON.
    board_ids       TEXT,
    organization_id TEXT,
    -- A workload's trust entry, as it was at the exchange.
    trust_terms     TEXT,
    client_id       TEXT NOT NULL,
    client_name     TEXT NOT NULL,
    redirect_uri    TEXT NOT NULL,
    code_challenge  TEXT NOT NULL,
    scopes          TEXT NOT NULL,
    resource        TEXT,
    -- Its secrets are derived from this, the master key and the generation. None is stored.
    seed            TEXT NOT NULL,
    -- 0 until the code is redeemed, and one more at each refresh.
    generation      BIGINT NOT NULL,
    created_at      BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    revoked_at      BIGINT,
    last_used_at    BIGINT,
    delete_at       BIGINT NOT NULL
);
CREATE INDEX tollgate_grants_by_user ON tollgate_grants (user_id, id);
CREATE INDEX tollgate_grants_by_organization ON tollgate_grants (organization_id) WHERE organization_id IS NOT NULL;
CREATE INDEX tollgate_grants_by_deletion ON tollgate_grants (delete_at);

CREATE TABLE tollgate_access_tokens (
    grant_id   TEXT NOT NULL,
    generation BIGINT NOT NULL,
    scopes     TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (grant_id, generation)
);
CREATE INDEX tollgate_access_tokens_by_expiry ON tollgate_access_tokens (expires_at);

-- Clients that registered themselves. One is in use once a person has approved it.
CREATE TABLE tollgate_oauth_clients (
    id            TEXT PRIMARY KEY,
    name          TEXT NOT NULL,
    redirect_uris TEXT NOT NULL,
    in_use        BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX tollgate_oauth_clients_unused ON tollgate_oauth_clients (id) WHERE in_use = 0;

-- The JWTs that were exchanged, by a hash of their issuer and jti, until they expire.
CREATE TABLE tollgate_spent_jwts (
    digest     BYTEA PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
