-- Rules and not triggers: a trigger needs a function, which a dump of our tables would leave out.
CREATE RULE tollgate_audit_to_webhooks AS ON INSERT TO tollgate_audit DO ALSO
    INSERT INTO tollgate_webhook_queue (webhook, event_id, at, attempts, due_at)
    SELECT w.name, NEW.id, NEW.at, 0, 0 FROM tollgate_webhooks w WHERE w.gone IS NULL;
CREATE RULE tollgate_events_to_webhooks AS ON INSERT TO tollgate_events DO ALSO
    INSERT INTO tollgate_webhook_queue (webhook, event_id, at, attempts, due_at)
    SELECT w.name, NEW.id, NEW.at, 0, 0 FROM tollgate_webhooks w WHERE w.gone IS NULL;
