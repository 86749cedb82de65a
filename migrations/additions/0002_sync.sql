-- One row, by which gateways take turns to sync. Its times are by the store's clock.
CREATE TABLE tollgate_sync (
    id         BIGINT PRIMARY KEY CHECK (id = 1),
    turn       BIGINT NOT NULL,
    started_at BIGINT NOT NULL,
    -- Moved on while a run lasts, so that a killed gateway soon loses its turn.
    busy_until BIGINT NOT NULL,
    -- Rises with each run that writes or is a command, so that an older snapshot never replaces a newer one.
    version    BIGINT NOT NULL,
    -- When a run last went through whole.
    whole_at   BIGINT
);
INSERT INTO tollgate_sync (id, turn, started_at, busy_until, version) VALUES (1, 0, 0, 0, 0);

-- Each user, organization and board that a query has ever returned.
CREATE TABLE tollgate_synced (
    kind       TEXT NOT NULL,
    id         TEXT NOT NULL,
    -- The app's `created` column, as text.
    created    TEXT,
    -- A user who is inactive only because their row is bad.
    disabled   BIGINT NOT NULL,
    -- While its deletion is held back: how many of its kind there were when that began.
    held_among BIGINT,
    PRIMARY KEY (kind, id)
);

CREATE TABLE tollgate_synced_members (
    group_kind TEXT NOT NULL,
    group_id   TEXT NOT NULL,
    user_id    TEXT NOT NULL,
    PRIMARY KEY (group_kind, group_id, user_id)
);
