-- The tables of release 0.1.0.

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

-- What transactions have done. code/extract.sql lists the kinds of records.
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

-- The proxy's answers to questions that were asked in SQL.
create unlogged table pgchorus.answer (
    question bigint primary key,
    answer text not null,
    given_at timestamptz not null default now()
);

-- The tentative transactions that were aborted, and their rows. Every site keeps them until they are dismissed.
create table pgchorus.dead (
    id text primary key,
    node text not null,
    role text not null,
    committed_at timestamptz not null,
    reason text not null
);
create table pgchorus.dead_row (id text not null, relation text not null, old text, new text);
create index on pgchorus.dead_row (id);

-- The columns that were declared to be counters.
create table pgchorus.counter (relid oid, attnum int2, primary key (relid, attnum));

-- With no policies, this also keeps out the members of pg_read_all_data and pg_write_all_data.
alter table pgchorus.node enable row level security;
alter table pgchorus.version enable row level security;
alter table pgchorus.capture enable row level security;
alter table pgchorus.armed enable row level security;
alter table pgchorus.tick enable row level security;
alter table pgchorus.relation enable row level security;
alter table pgchorus.sequence enable row level security;
alter table pgchorus.mention enable row level security;
alter table pgchorus.answer enable row level security;
alter table pgchorus.dead enable row level security;
alter table pgchorus.dead_row enable row level security;
alter table pgchorus.counter enable row level security;
