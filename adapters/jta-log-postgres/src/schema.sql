-- Format 1 of the shared log. This runs as one transaction, after which jta_log gets its row.

CREATE TABLE jta_log (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    format integer NOT NULL,
    id bytea NOT NULL
);

-- An incarnation is its own owner until another instance takes it over.
CREATE TABLE jta_log_incarnation (
    incarnation bigint PRIMARY KEY,
    owner bigint NOT NULL,
    ordinal bigint GENERATED ALWAYS AS IDENTITY
);

-- One row for each instance. All that an instance owns changes only under a lock on that row, and a
-- takeover sets expires to null. Every write raises the epoch, which is in the key so that a write
-- finds the row at once while an old transaction keeps the server from removing dead versions.
-- The threshold of autovacuum stays low, because a crash or a failover resets the count of dead rows.
CREATE TABLE jta_log_lease (
    incarnation bigint REFERENCES jta_log_incarnation ON DELETE CASCADE,
    epoch bigint,
    expires timestamptz,
    PRIMARY KEY (incarnation, epoch)
) WITH (
    autovacuum_vacuum_scale_factor = 0,
    vacuum_truncate = false
);

CREATE TABLE jta_log_record (
    incarnation bigint REFERENCES jta_log_incarnation,
    counter bigint,
    record bytea NOT NULL,
    PRIMARY KEY (incarnation, counter)
) WITH (
    autovacuum_vacuum_scale_factor = 0,
    vacuum_truncate = false
);

CREATE TABLE jta_log_site (
    incarnation bigint REFERENCES jta_log_incarnation ON DELETE CASCADE,
    resource bytea,
    identity bytea,
    PRIMARY KEY (incarnation, resource, identity)
);

-- Locks an instance's row, renews its lease, and shuts out its statements of lower epochs that are
-- still on their way. Without a lease it ends the instance. Returns null, or on refusal the row's
-- epoch: -1 if there is no row. Plans are made once, while the tables may be nearly empty, so they
-- must not scan.
CREATE FUNCTION jta_log_fence(me bigint, acknowledged bigint, new_epoch bigint, lease interval)
RETURNS bigint LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    UPDATE jta_log_lease
    SET epoch = new_epoch, expires = coalesce(clock_timestamp() + lease, '-infinity')
    WHERE incarnation = me AND epoch >= acknowledged AND epoch < new_epoch AND expires IS NOT NULL;
    IF FOUND THEN
        RETURN NULL;
    END IF;
    RETURN coalesce((SELECT epoch FROM jta_log_lease WHERE incarnation = me), -1);
END $$;

-- One batch. Each array is a flat list, mostly of pairs, with bytes in hexadecimal.
CREATE FUNCTION jta_log_write(
    me bigint, acknowledged bigint, new_epoch bigint, lease interval,
    retired bigint[], keys bigint[], records text[], sites text[]
) RETURNS bigint LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    refusal bigint := jta_log_fence(me, acknowledged, new_epoch, lease);
    body text;
    n integer := 1;
BEGIN
    IF refusal IS NOT NULL THEN
        RETURN refusal;
    END IF;
    FOR i IN 1 .. cardinality(retired) BY 2 LOOP
        DELETE FROM jta_log_record WHERE incarnation = retired[i] AND counter = retired[i + 1];
    END LOOP;
    FOREACH body IN ARRAY records LOOP
        INSERT INTO jta_log_record VALUES (keys[n], keys[n + 1], decode(body, 'hex'))
        ON CONFLICT (incarnation, counter) DO UPDATE SET record = excluded.record;
        n := n + 2;
    END LOOP;
    FOR i IN 1 .. cardinality(sites) BY 2 LOOP
        INSERT INTO jta_log_site VALUES (me, decode(sites[i], 'hex'), decode(sites[i + 1], 'hex'))
        ON CONFLICT DO NOTHING;
    END LOOP;
    RETURN NULL;
END $$;

-- Forgets old incarnations, and takes over each instance whose lease is over, with all that it owns.
-- An incarnation's age counts from its takeover, so one that ran for long is not forgotten at once.
CREATE FUNCTION jta_log_claim(me bigint, acknowledged bigint, new_epoch bigint, lease interval)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    refusal bigint := jta_log_fence(me, acknowledged, new_epoch, lease);
    ended jta_log_lease;
BEGIN
    IF refusal IS NOT NULL THEN
        RETURN refusal;
    END IF;
    DELETE FROM jta_log_incarnation i
    WHERE owner = me AND incarnation <> me
        AND ordinal <= (
            SELECT ordinal FROM jta_log_incarnation ORDER BY ordinal DESC OFFSET 4096 LIMIT 1
        )
        AND NOT EXISTS (SELECT FROM jta_log_record r WHERE r.incarnation = i.incarnation);
    FOR ended IN
        SELECT * FROM jta_log_lease WHERE incarnation <> me AND expires < clock_timestamp()
        FOR UPDATE SKIP LOCKED
    LOOP
        UPDATE jta_log_lease SET expires = NULL
        WHERE incarnation = ended.incarnation AND epoch = ended.epoch;
        UPDATE jta_log_incarnation SET ordinal = DEFAULT WHERE incarnation = ended.incarnation;
        UPDATE jta_log_incarnation SET owner = me WHERE owner = ended.incarnation;
    END LOOP;
    RETURN NULL;
END $$;
