CREATE TABLE tollgate_synced (id TEXT PRIMARY KEY);
