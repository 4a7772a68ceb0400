-- What pgchorus keeps in each replicated database.
--
-- Functions that a client can reach pin their search_path or qualify every name. The rest run under those.
-- A backslash only ever appears in an E'' string, since bodies are parsed under the client's settings.

create schema pgchorus;

-- One row. The secret tells the proxy's calls from the client's, whose session they share.
create table pgchorus.node (
    format int not null,
    cluster text not null,
    -- Also kept in the node's state folder, so that neither is used with another's partner.
    token text not null,
    -- A copy of this database, made past the proxy, has another OID and is not part of the cluster.
    database oid not null,
    secret bytea not null,
    slot int not null,
    stride int not null
);

-- Each commit inserts its version, so the greatest visible one names a snapshot, or the place to resume after a crash.
create table pgchorus.version (version bigint primary key);

-- What transactions have done. The proxy takes a transaction's records before it commits, or the guard objects. After
-- that they are litter, which the node sweeps up in bulk.
--
--   kind  subject        old             new          meaning
--   r     table          old image       new image    a changed row
--   i     table                          new images   a run of inserted rows
--   c, z  table                                       every row was replaced by those between these two
--   t     tables                                      TRUNCATE
--   x     table                                       the table's definition changed
--   d     command tag    circumstances   source text  DDL
--   g                                    statement    a statement of our own making, to be run on the other nodes
--   s     change count                   state        the roles and databases as they are now
--   o                                                 a row names an object, which DDL must not have removed
--   b, e, k, p, w                                     scratch notes of a command in progress
create unlogged table pgchorus.capture (
    xid xid8 not null default pg_current_xact_id(),
    kind "char" not null,
    old_key bigint,
    new_key bigint,
    subject text,
    old text,
    new text,
    -- 17 bytes for each further key: a mode, a key space and a hash. In a run, mode k gives each row's own key.
    claims bytea,
    -- The sequences behind the table's defaults, as OIDs joined by commas.
    sequences text
);
create index on pgchorus.capture (xid, kind);
alter table pgchorus.capture alter old set storage external, alter new set storage external,
    alter claims set storage external;

-- A row here has queued the guard, which runs when its transaction commits.
create unlogged table pgchorus.armed (
    xid xid8 primary key default pg_current_xact_id(),
    probe bool not null default false
);

-- A row is only ever here for a moment, to learn its command id.
create unlogged table pgchorus.tick ();

-- The replicated tables and materialized views. Nodes know them by name, since OIDs differ.
create table pgchorus.relation (
    relid oid primary key,
    name text not null,
    materialized bool not null,
    -- Storing a row, or planning a query, runs code of users, so its functions run as its owner.
    untrusted bool not null,
    -- Its claims are computed as its owner, which may be so even if it has no such code.
    delegated bool not null,
    columns int not null,
    -- Changes when the images of its rows change their form.
    shape text not null,
    -- The indexes, constraints, statistics and ancestors that shaped its generated functions.
    parts oid[] not null,
    fingerprint bytea not null
);
create index on pgchorus.relation (name);
create index on pgchorus.relation using gin (parts) with (fastupdate = off);

-- Each sequence's increment and start as they were when it was last interleaved.
create table pgchorus.sequence (relid oid primary key, increment bigint not null, start bigint not null);

-- What users' routines and views name: 'sequence' for nextval and setval, or a custom setting.
create table pgchorus.mention (routine oid, word text, primary key (word, routine));
create index on pgchorus.mention (routine);

-- The settings that decide how a value is written as text, and the built-in types that heed each.
create view pgchorus.pin (setting, value, types) as values
    ('DateStyle', 'ISO, YMD', '{date, time, timetz, timestamp, timestamptz}'::regtype[]),
    ('TimeZone', 'UTC', '{timestamptz}'),
    ('IntervalStyle', 'postgres', '{interval}'),
    ('extra_float_digits', '3', '{float4, float8, point, line, lseg, box, path, polygon, circle}'),
    ('bytea_output', 'hex', '{bytea}'),
    ('lc_monetary', 'C', '{money}'),
    ('xmloption', 'content', '{xml}'),
    ('quote_all_identifiers', 'off',
        '{regclass, regcollation, regconfig, regdictionary, regnamespace, regoper, regoperator, regproc,
          regprocedure, regrole, regtype}'),
    ('standard_conforming_strings', 'on', '{}');

-- What a session is doing for pgchorus is kept in backtrace_functions. Anyone could set a custom setting, whereas this
-- takes a superuser, and does nothing unless it names a C function. Users' code can still RESET ALL, so the value that
-- the node logs in with grants the least.
--
--   pgchorus_node          the node's own session, whose DDL is not recorded
--   pgchorus_apply         the same, while it writes rows that are not to be captured
--   pgchorus_housekeeping  our own DDL, in any session

-- A superuser's way to change one server by hand.
create function pgchorus.is_repairing() returns bool language sql stable
return current_setting('pgchorus.mode', true) is not distinct from 'housekeeping'
    and current_setting('session_replication_role') = 'replica' and current_setting('is_superuser') = 'on'
    and current_setting('backtrace_functions') = '';

-- 'apply' in the node's sessions, 'housekeeping' in our own DDL, and otherwise ''.
create function pgchorus.mode() returns text language sql stable
return case
    when current_setting('backtrace_functions') in ('pgchorus_node', 'pgchorus_apply') then 'apply'
    when current_setting('backtrace_functions') = 'pgchorus_housekeeping' or pgchorus.is_repairing() then 'housekeeping'
    else '' end;

create function pgchorus.is_ordinary(role name) returns bool language sql stable
return not has_parameter_privilege(role, 'backtrace_functions', 'set');

create function pgchorus.as_replica(statements text) returns void language plpgsql
set session_replication_role = replica as $$
begin
    execute statements;
end $$;

-- Runs our own DDL, unseen by event triggers: ours and the users'. Only session_replication_role stops the latter,
-- but changing it discards every plan that the session has cached, so it is left alone unless there are any.
create function pgchorus.quietly(statements text) returns void language plpgsql
set backtrace_functions = pgchorus_housekeeping set check_function_bodies = off set client_min_messages = error
as $$
begin
    if exists (select from pg_event_trigger where evtname !~ '^[!~]pgchorus ') then
        perform pgchorus.as_replica(statements);
    else
        execute statements;
    end if;
end $$;

create function pgchorus.refuse(what text, hint text) returns void language plpgsql as $$
begin
    raise feature_not_supported using message = what || ' cannot be replicated', hint = hint;
end $$;

-- Reads the catalog as it is now, which a query in an older snapshot would not.
create function pgchorus.qualified(relation oid) returns text language sql stable
return (pg_identify_object('pg_class'::regclass, relation, 0)).identity;

-- The permanent relations of users on which this transaction holds a lock.
create view pgchorus.locked as
select l.relation, l.mode, c.relkind
from pg_locks l join pg_class c on c.oid = l.relation
where l.pid = pg_backend_pid() and l.relation >= 16384 and c.relpersistence <> 't'
    and c.relnamespace <> 'pgchorus'::regnamespace;
