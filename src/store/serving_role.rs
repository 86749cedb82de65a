//! The serving role: a Postgres role that verifies, limits and counts, and can write no right.

use super::sql::{Sql, sql};
use super::{Db, Result, Store, StoreError, Transaction};

#[derive(Clone, Copy)]
enum Write {
    Insert,
    /// Of this column alone.
    Update(&'static str),
    Delete,
}

use Write::{Delete, Insert, Update};

/// Every table, with what the serving role may write there. It may read them all.
const GRANTS: [(&str, &[Write]); 34] = [
    ("tollgate_gateways", &[Insert, Update("beat"), Update("applied_revision"), Delete]),
    ("tollgate_gateway_details", &[Insert, Delete]),
    ("tollgate_tokens", &[Update("last_used_at")]),
    ("tollgate_grants", &[Update("last_used_at")]),
    (
        "tollgate_usage",
        &[
            Insert,
            Update("allowed"),
            Update("refused"),
            Update("limited"),
            Update("last_at"),
            Update("last_from"),
        ],
    ),
    ("tollgate_usage_writers", &[Insert, Update("batch"), Update("at")]),
    (
        "tollgate_quota_counts",
        &[Insert, Update("version"), Update("taken"), Update("holders"), Update("wanted_at")],
    ),
    ("tollgate_notices", &[Insert]),
    ("tollgate_access_tokens", &[]),
    ("tollgate_additions", &[]),
    ("tollgate_app", &[]),
    ("tollgate_audit", &[]),
    ("tollgate_boards", &[]),
    ("tollgate_changes", &[]),
    ("tollgate_embed_sessions", &[]),
    ("tollgate_events", &[]),
    ("tollgate_formats", &[]),
    ("tollgate_idle", &[]),
    ("tollgate_imported_keys", &[]),
    ("tollgate_keys", &[]),
    ("tollgate_members", &[]),
    ("tollgate_oauth_clients", &[]),
    ("tollgate_organizations", &[]),
    ("tollgate_plans", &[]),
    ("tollgate_quotas", &[]),
    ("tollgate_spent_jwts", &[]),
    ("tollgate_state", &[]),
    ("tollgate_sync", &[]),
    ("tollgate_synced", &[]),
    ("tollgate_synced_members", &[]),
    ("tollgate_tickets", &[]),
    ("tollgate_users", &[]),
    ("tollgate_webhook_queue", &[]),
    ("tollgate_webhooks", &[]),
];

impl Write {
    fn sql(self) -> Sql {
        match self {
            Insert => sql!("INSERT"),
            Update(column) => sql!("UPDATE (").then(column).then(")"),
            Delete => sql!("DELETE"),
        }
    }
}

/// Each as `UPDATE (beat) on tollgate_gateways`.
fn needed() -> Vec<String> {
    let of_table = |(table, writes): (&'static str, &'static [Write])| {
        let all = writes.iter().map(|write| write.sql().text).chain(["SELECT".into()]);
        all.map(move |privilege| format!("{privilege} on {table}"))
    };
    GRANTS.into_iter().flat_map(of_table).collect()
}

impl Store {
    /// Finds out whether this process has the serving role, and if so that it has all of it.
    pub async fn find_role(&self) -> Result<()> {
        if !self.is_postgres() {
            return Ok(());
        }
        let mut db = self.read().await?;
        let serves = "SELECT current_user::text AS role
            WHERE NOT has_table_privilege('tollgate_tokens', 'INSERT')";
        let role = db.each(sql!(serves), |row| row.get::<String>("role")).await?.pop();
        self.set_read_only(role.is_some());
        let Some(role) = role else { return Ok(()) };
        let held = db.privileges_of(&role).await?;
        match needed().into_iter().find(|privilege| !held.contains(privilege)) {
            Some(missing) => Err(StoreError::NotPrepared(format!("it lacks {missing}"))),
            None => Ok(()),
        }
    }

    /// Leaves `role` with just what serving needs, or changes nothing. It may give a warning.
    pub async fn grant_serving(&self, role: &str) -> Result<Option<String>> {
        let unfit = |cause: String| StoreError::UnfitRole { role: role.into(), cause };
        let mut transaction = self.write().await?;
        if let Some(cause) = transaction.why_unfit(role).await? {
            return Err(unfit(cause));
        }
        transaction.replace_privileges(role).await?;
        // Postgres only warns when it grants nothing, and a REVOKE leaves what came by another way.
        let (held, needed) = (transaction.privileges_of(role).await?, needed());
        if let Some(missing) = needed.iter().find(|privilege| !held.contains(privilege)) {
            return Err(unfit(format!("only the tables' owner can grant {missing}")));
        }
        if let Some(excess) = held.iter().find(|privilege| !needed.contains(privilege)) {
            return Err(unfit(format!(
                "it also has {excess}, through PUBLIC, another role or another grantor; revoke that"
            )));
        }
        let creates = "SELECT 1 FROM pg_class WHERE oid = 'tollgate_tokens'::regclass
            AND has_schema_privilege(?::name, relnamespace, 'CREATE')";
        let can_create = !transaction.all(sql!(creates, role)).await?.is_empty();
        transaction.commit().await?;
        Ok(can_create.then(|| format!(
            "{role:?} may create objects in the store's schema, and so could plant code for a full role to run; revoke CREATE on the schema from it and from PUBLIC"
        )))
    }
}

impl Db {
    /// What `role`, or any role that it can become, may do with the tables. Named as in [`needed`].
    async fn privileges_of(&mut self, role: &str) -> Result<Vec<String>> {
        let roles =
            "WITH roles AS (SELECT oid FROM pg_roles WHERE pg_has_role(?::name, oid, 'MEMBER')),
            tables (name) AS (VALUES ";
        let held = ") SELECT privilege || ' on ' || name AS held
            FROM roles, tables, unnest('{SELECT,DELETE,TRUNCATE,TRIGGER}'::text[]) privilege
            WHERE has_table_privilege(roles.oid, name, privilege)
            UNION SELECT 'INSERT on ' || name FROM roles, tables
            WHERE has_any_column_privilege(roles.oid, name, 'INSERT')
            UNION SELECT 'UPDATE (' || attname || ') on ' || name
            FROM roles, tables JOIN pg_attribute ON attrelid = name::regclass
            WHERE attnum > 0 AND has_column_privilege(roles.oid, attrelid, attnum, 'UPDATE')
            ORDER BY 1";
        let select = sql!(roles, role).rows(GRANTS.map(|(table, _)| [table.into()])).then(held);
        self.each(select.idempotent(), |row| row.get("held")).await
    }
}

impl Transaction {
    /// An owner, or a role that manages roles, could take back whatever is revoked.
    async fn why_unfit(&mut self, role: &str) -> Result<Option<String>> {
        let select = "SELECT (rolsuper OR rolcreaterole OR pg_has_role(r.oid, relowner, 'MEMBER')
                OR pg_has_role(r.oid, nspowner, 'MEMBER'))::int::bigint AS is_mighty
            FROM pg_roles r, pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE rolname::text = ? AND c.oid = 'tollgate_tokens'::regclass";
        let is_mighty = self.each(sql!(select, role), |row| row.flag("is_mighty")).await?.pop();
        let cause = match is_mighty {
            None => "it does not exist; make it with CREATE ROLE … LOGIN",
            Some(true) => "it owns the tables or their schema, or may create roles; use another",
            Some(false) => return Ok(None),
        };
        Ok(Some(cause.into()))
    }

    /// A GRANT takes no parameter, so the role's name travels in a setting and Postgres quotes it.
    async fn replace_privileges(&mut self, role: &str) -> Result<()> {
        self.run(sql!("SELECT set_config('tollgate.role', ?, true)", role)).await?;
        let mut block = sql!(
            "DO $$ DECLARE who name := current_setting('tollgate.role');
            home oid := (SELECT relnamespace FROM pg_class WHERE oid = 'tollgate_tokens'::regclass);
            BEGIN
            IF NOT has_database_privilege(who, current_database(), 'CONNECT') THEN
                EXECUTE format('GRANT CONNECT ON DATABASE %I TO %I', current_database(), who);
            END IF;
            IF NOT has_schema_privilege(who, home, 'USAGE') THEN
                EXECUTE format('GRANT USAGE ON SCHEMA %s TO %I', home::regnamespace, who);
            END IF; "
        );
        for (table, writes) in GRANTS {
            block = block.then("EXECUTE format('REVOKE ALL ON ").then(table);
            block = block.then(" FROM %I', who); EXECUTE format('GRANT SELECT");
            block = writes.iter().fold(block, |block, write| block.then(", ").join(write.sql()));
            block = block.then(" ON ").then(table).then(" TO %I', who); ");
        }
        self.run(block.then("END $$")).await
    }
}
