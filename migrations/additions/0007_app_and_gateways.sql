-- The app that this store belongs to, once a gateway or a command has named one.
CREATE TABLE tollgate_app (
    id   BIGINT PRIMARY KEY CHECK (id = 1),
    name TEXT NOT NULL
);

-- What the gateway with this id in tollgate_gateways says of itself. Earlier releases say nothing.
CREATE TABLE tollgate_gateway_details (
    id        BIGINT PRIMARY KEY,
    version   TEXT NOT NULL,
    host      TEXT,
    -- Whether it has the serving role.
    read_only BIGINT NOT NULL
);
