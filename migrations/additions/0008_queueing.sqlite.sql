CREATE TRIGGER tollgate_audit_to_webhooks AFTER INSERT ON tollgate_audit BEGIN
    INSERT OR IGNORE INTO tollgate_webhook_queue (webhook, event_id, at, attempts, due_at)
    SELECT name, NEW.id, NEW.at, 0, 0 FROM tollgate_webhooks WHERE gone IS NULL;
END;
CREATE TRIGGER tollgate_events_to_webhooks AFTER INSERT ON tollgate_events BEGIN
    INSERT OR IGNORE INTO tollgate_webhook_queue (webhook, event_id, at, attempts, due_at)
    SELECT name, NEW.id, NEW.at, 0, 0 FROM tollgate_webhooks WHERE gone IS NULL;
END;
