-- Since when tokens.max_idle has been set without a break.
CREATE TABLE tollgate_idle (
    id    BIGINT PRIMARY KEY CHECK (id = 1),
    since BIGINT NOT NULL
);

-- Each name in [webhooks]. Events are queued for it from the moment that it is here.
CREATE TABLE tollgate_webhooks (
    name       TEXT PRIMARY KEY,
    -- When a gateway last had it in its configuration.
    seen_at    BIGINT NOT NULL,
    -- The gateway that is delivering, and until when it may.
    holder     BIGINT NOT NULL,
    held_until BIGINT NOT NULL,
    -- The digest of its URL, if that has answered 410.
    gone       TEXT
);

-- What is yet to be delivered. The store fills it, so it has the events of earlier releases too, and
-- gets each at its commit, however late that is.
CREATE TABLE tollgate_webhook_queue (
    webhook  TEXT NOT NULL,
    -- Of tollgate_audit, tollgate_events or tollgate_notices.
    event_id TEXT NOT NULL,
    at       BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    due_at   BIGINT NOT NULL,
    PRIMARY KEY (webhook, event_id)
);
CREATE INDEX tollgate_webhook_queue_by_due ON tollgate_webhook_queue (webhook, due_at, event_id);
CREATE INDEX tollgate_webhook_queue_by_age ON tollgate_webhook_queue (webhook, at);

-- Events that only webhooks get. A row stays for as long as its subject could come up again.
CREATE TABLE tollgate_notices (
    subject    TEXT PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    at         BIGINT NOT NULL,
    type       TEXT NOT NULL,
    data       TEXT NOT NULL,
    keep_until BIGINT,
    queued     BIGINT NOT NULL
);
CREATE INDEX tollgate_notices_unqueued ON tollgate_notices (id) WHERE queued = 0;
