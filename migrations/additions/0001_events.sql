-- Audit events that are about no token. Earlier releases would fail to read them in tollgate_audit.
CREATE TABLE tollgate_events (
    id              TEXT PRIMARY KEY,
    at              BIGINT NOT NULL,
    action          TEXT NOT NULL,
    source          TEXT NOT NULL,
    actor           TEXT NOT NULL,
    -- Whom and what it concerns, for the lists of one owner.
    user_id         TEXT,
    board_id        TEXT,
    organization_id TEXT,
    details         TEXT NOT NULL
);
CREATE INDEX tollgate_events_by_user ON tollgate_events (user_id, id) WHERE user_id IS NOT NULL;
CREATE INDEX tollgate_events_by_board ON tollgate_events (board_id, id) WHERE board_id IS NOT NULL;
CREATE INDEX tollgate_events_by_organization ON tollgate_events (organization_id, id) WHERE organization_id IS NOT NULL;
